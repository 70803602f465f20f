"""The part of the page that is heard: a short sound through a measured and a predicted response."""

import base64
import io
from typing import Any, NamedTuple

import numpy as np
import soundfile
from markupsafe import Markup

from krr_tf.acoustics.geometry import Grid, Pairs, span
from krr_tf.measurements.decay import sounding
from krr_tf.measurements.microphones import axes_in, is_plain, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.room_acoustics import ERROR_NAMES, ERRORS_EXPLAINED, error_table
from krr_tf.measurements.selection import select
from krr_tf.model.devices import aimed_along, devices_at, typical_devices
from krr_tf.model.directions import arrays_round
from krr_tf.model.full_band import sound_of
from krr_tf.model.passband import timing_of
from krr_tf.model.prediction import predict, responses_of
from krr_tf.model.record import Model
from krr_tf.plots import style
from krr_tf.plots.decay import decay_panels
from krr_tf.plots.response import most_central, one_spectrum
from krr_tf.reporting.markup import hertz, number, row_of, table, tag
from krr_tf.uses.channels import as_on_rig
from krr_tf.uses.convolution import convolved
from krr_tf.uses.nearest import nearest_responses
from krr_tf.uses.schedule import STILL

_NOTES = (196.0, 294.0, 392.0, 494.0)  # Hz
_LONGEST = 2.0  # s of a response, from its start


class Compared(NamedTuple):
    text: str  # what is compared
    grid: Grid  # the pair that is predicted
    rir: np.ndarray  # [2, T], measured and predicted


def listening(
    model: Model, responses: Compared | None, octaves: dict[str, Any] | None
) -> list[Markup]:
    """For a model that has responses."""
    top, rate = model.frequencies[-1], timing_of(model).sample_rate
    if responses is None:
        text = f"This model is from an earlier krr-tf, and holds nothing above {hertz(top)}. "
        return [tag("p", text, "Fit it again to hear it."), *_by_octave(octaves)]
    which, grid, rir = responses
    if all(len(span(array)) == 3 for array in arrays_round(model, grid)):
        ears = predict(model, *grid, rir=True, full_band=True, binaural=True).rir[0, 0]
        rir = np.r_[rir, ears]
        which += " The binaural one is for headphones: a rigid sphere there, which looks along +x."
    rir = rir[:, sounding(rir[:1], rate)]
    text = (
        f"Up to {hertz(top)}, the dashed line, the response has the predicted waveform, as far as "
        "that is known. Above, it has that of the direct sound and of the clear reflections. The "
        "rest is drawn with the expected energy, and is not the true waveform. "
        "Broad curves are measured, and thin ones predicted."
    )
    playing = int(np.clip(rate, 8000, 48000))
    dry = _short_sound(playing)
    wet = np.vstack([*convolved([dry], playing, [rir[:, : int(_LONGEST * rate)]], rate, STILL)])
    wet /= np.abs(wet).max() or 1
    sounds = {
        "The sound alone": dry / np.abs(dry).max(),
        "Measured": wet[:, 0],
        "Predicted": wet[:, 1],
        "Predicted, binaural": wet[:, 2:],
    }
    players = (_player(name, sound, playing) for name, sound in sounds.items() if sound.size)
    return [
        tag("p", which),
        tag("div", *players, class_="tiles"),
        tag("p", text),
        row_of(decay_panels(rir[:2], rate, top)),
        *_by_octave(octaves),
    ]


def compared(model: Model, test: Data | None) -> Compared | None:
    """None if the model has no full band."""
    if model.full_band is None:
        return None
    timing, sound = timing_of(model), sound_of(model, 0)
    test, axes = test and pressure_of(as_on_rig(model, test)), None
    if (
        isinstance(test, ImpulseResponses)
        and test.sample_rate == timing.sample_rate
        and is_plain(test)
    ):
        row, column, _ = most_central(model, test)
        pair = select(test, [row], [column])
        grid, axes = Grid(pair.sources, pair.receivers), axes_in(pair)
        measured = pair.rir[:][0, 0, : timing.length]
        measured = np.pad(measured, (0, timing.length - len(measured)))
        text = "Both are of the most central test pair, at the same gain."
    else:
        source, known = model.grid.take(*model.kept.pair)
        others = np.argsort(np.linalg.norm(model.receivers - known, axis=1))
        receiver = model.receivers[others[:2]].mean(0)
        grid = Grid(source[None], receiver[None])
        measured = nearest_responses(model, sound, Pairs(source[None], known[None]))[0]
        text = (
            "No test response is at hand, so the measured one is of a central training pair, as "
            "the model stores it: at all frequencies, but with its tail of noise faded out. The "
            "predicted one has its receiver halfway to the next, at "
            f"{style.describe_position(receiver)} m."
        )
    devices = aimed_along(model, devices_at(model, grid), axes)
    typical = one_spectrum(model, aimed_along(model, typical_devices(*devices.grid), axes))
    predicted = responses_of(model, devices, typical[:, None], sound)[0]
    return Compared(text, grid, np.array([measured, predicted]))


def _short_sound(rate: int) -> np.ndarray:
    """Two claps and four plucked notes, which show a room's decay and its colour."""
    times = np.arange(int(0.3 * rate), dtype=np.float32) / rate
    clap = np.random.default_rng(0).normal(size=len(times)) * np.exp(-times / 0.006) / 2

    def plucked(pitch: float) -> np.ndarray:
        partials = np.arange(1, 0.45 * rate / pitch, dtype=np.float32)[:, None]
        tones = np.sin(2 * np.pi * pitch * partials * times) * np.exp(-times * (8 + partials))
        return np.sum(tones / partials, 0) * np.minimum(100 * (times[-1] - times), 1) / 3

    return np.concatenate([clap, clap, *map(plucked, _NOTES)])


def _player(name: str, sound: np.ndarray, rate: int) -> Markup:
    stream = io.BytesIO()
    soundfile.write(stream, 0.9 * sound, rate, "PCM_16", format="WAV")
    source = f"data:audio/wav;base64,{base64.b64encode(stream.getvalue()).decode()}"
    audio = tag("audio", src=source, controls=True, aria_label=name)
    return tag("div", tag("span", name), audio, class_="tile")


def _by_octave(octaves: dict[str, Any] | None) -> list[Markup]:
    if octaves is None:
        return []
    title, rows = error_table(octaves, number)
    return [
        tag("h3", "By octave"),
        tag("p", f"{title}. {ERRORS_EXPLAINED}"),
        table(["Octave", *ERROR_NAMES.values()], [[hertz(x), *rows[x]] for x in rows]),
    ]
