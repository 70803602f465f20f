"""One pair's predicted response over its measured one."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from krr_tf.acoustics.geometry import are_among
from krr_tf.errors import KrrError
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.decay import sounding, start_samples
from krr_tf.measurements.frequencies import match_frequencies
from krr_tf.measurements.microphones import axes_in, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.selection import select
from krr_tf.measurements.spectra import spectra, truncated
from krr_tf.model.devices import Devices, aimed_along, devices_at, typical_devices
from krr_tf.model.passband import timing_of
from krr_tf.model.prediction import checked_grid, to_responses
from krr_tf.model.record import Model
from krr_tf.plots import style
from krr_tf.uses.channels import Heard, as_on_rig, heard_in, kept_channels, one_of, spectra_for
from krr_tf.uses.evaluation import comparable

_PERIODS = 40  # of the highest frequency, in the close view of a response
_FEW = 48  # frequencies, up to which each gets a marker
_LOOKS: list[dict[str, Any]] = [
    {"label": "measured", "color": style.PALE, "lw": 3},
    {"label": "predicted", "color": style.BLUE, "lw": 1.1},
    {"label": "error", "color": style.VERMILION, "lw": 1.1, "ls": "--"},
]


class Pair(NamedTuple):
    """A source and a receiver, with spectra at the model's padded frequencies."""

    source: np.ndarray  # [3], m
    receiver: np.ndarray  # [3], m
    measured: np.ndarray  # [F], complex; NaN where the data has nothing
    predicted: np.ndarray  # [F]
    seen: bool  # whether the model was fitted on both positions

    @property
    def nmse_db(self) -> float:
        error = np.nansum(np.abs(self.predicted - self.measured) ** 2)
        return float(10 * np.log10(error / (np.nansum(np.abs(self.measured) ** 2) or 1) + 1e-30))


def plot_response(model: Model, measured: Data | None = None) -> Figure:
    """The predicted impulse response over the measured one, both in the model's band.

    The pair is the most central one of `measured` that the model has not seen, or else one of the
    training pairs. Where the model or the data lacks a bin that a response needs, the figure
    shows magnitude and phase against frequency.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> train, test = krr_tf.simulate(
    ...     rir=True, sample_rate=1000, duration=0.064, max_order=2,
    ...     sources=12, receivers=12, test_sources=2, test_receivers=3,
    ... )
    >>> model = krr_tf.fit(train, kernel="uniform", max_frequency=300)
    >>> figure = plots.plot_response(model, measured=test)
    >>> figure.savefig("response.png")
    >>> figure.axes[-1].get_xlabel()
    'Time (ms)'
    """
    measured = measured and comparable(model, measured)
    return style.figure_of(response_panels(model, central_pair(model, measured)))


def central_pair(model: Model, data: Data | None) -> Pair:
    if data is None:
        source, receiver = model.located.take(*model.kept.pair)
        spectrum, seen = model.kept.spectrum.astype(complex), True
        heard, axes = kept_channels(model), None
    else:
        row, column, seen = most_central(model, data := pressure_of(as_on_rig(model, data)))
        heard, axes = [one_of(heard_in(model, data), column)], axes_in(select(data, [row]))
        source, receiver = data.sources[row], data.receivers[column]
        spectrum = _spectrum(model, select(data, [row], [column]))
    grid = checked_grid(model, source, receiver)
    devices = typical_devices(*grid) if data is None else devices_at(model, grid)
    predicted = [one_spectrum(model, aimed_along(model, devices, axes), x) for x in heard]
    return Pair(source, receiver, spectrum, np.mean(predicted, 0), seen)


def one_spectrum(model: Model, pair: Devices, heard: Heard | None = None) -> np.ndarray:
    """[F]. Asked for all its frequencies at once, a model first prepares for many more calls."""
    count = len(model.padded_frequencies)
    parts = np.array_split(np.arange(count), min(count, model.padding + 1))
    return np.concatenate([spectra_for(model, heard, pair, part).ravel() for part in parts])


def most_central(model: Model, data: Data) -> tuple[int, int, bool]:
    alive = diagnose(data, model.sound_speed).measured
    if not alive.any():
        raise KrrError(f"{data.origin} holds no measurement to compare a response with.")
    seen = np.outer(*map(are_among, (data.sources, data.receivers), model.grid))
    offsets = np.add.outer(
        np.linalg.norm(data.sources - model.sources.mean(0), axis=1),
        np.linalg.norm(data.receivers - model.receivers.mean(0), axis=1),
    )
    best = np.lexsort((offsets.ravel(), seen.ravel(), ~alive.ravel()))[0]
    row, column = divmod(int(best), len(data.receivers))
    return row, column, bool(seen[row, column])


def _spectrum(model: Model, pair: Data) -> np.ndarray:
    hertz = model.padded_frequencies
    result = np.full(len(hertz), np.nan, complex)
    if not isinstance(pair, ImpulseResponses):
        indices = match_frequencies(hertz, pair.frequencies)
        result[indices >= 0] = pair.atf[indices[indices >= 0], 0, 0]
    elif (held := hertz <= pair.sample_rate / 2).any():
        if model.timing:
            pair = truncated(pair, model.timing.length / model.timing.sample_rate)
        result[held] = spectra(pair, hertz[held]).ravel()
    if np.isnan(result).all():
        raise KrrError(f"{pair.origin} has no value at the model's frequencies to compare with.")
    return result


def has_responses(model: Model, pair: Pair) -> bool:
    return model.bins is not None and not np.isnan(pair.measured).any()


def response_panels(model: Model, pair: Pair) -> list[style.Panel]:
    which = "a pair seen in training" if pair.seen else "a new pair"
    if not has_responses(model, pair):
        return [
            partial(_magnitude, model.padded_frequencies, pair, f"Magnitude, {which}"),
            partial(_phase, model.padded_frequencies, pair, f"Phase, {which}"),
        ]
    both = to_responses(model, np.stack([pair.measured, pair.predicted], 1))
    rate, stored = timing_of(model).sample_rate, model.full_band
    # The full band is stored until the sound has long sunk into the noise.
    first, last = sounding(both[:1], rate).start, stored and stored.start + stored.rest[0].size
    measured, predicted = both[:, first : last if last and last > first + 1 else None]
    times, period = 1e3 * (first + np.arange(len(measured))) / rate, rate / model.frequencies[-1]
    start = max(int(start_samples(measured[None], rate)[0] - 5 * period), 0)
    early = np.array([times, measured, predicted])[:, start : start + int(_PERIODS * period)]

    window = int(max(4 * period, len(times) / 100, 1))
    powers = uniform_filter1d(np.square([measured, predicted, predicted - measured]), window)
    levels = 10 * np.log10((powers / (powers[0].max() or 1)).clip(1e-12))
    whole = np.vstack([times, levels])[:, :: 1 + window // 8]
    return [
        partial(_in_time, early, "Amplitude (units of the data)", f"Early part, {which}"),
        partial(_in_time, whole, "Level (dB re measured peak)", "The whole response"),
    ]


def _in_time(rows: np.ndarray, quantity: str, title: str, axes: Axes) -> None:
    """`rows` are the times, and then a curve for each of `_LOOKS`."""
    for curve, look in zip(rows[1:], _LOOKS, strict=False):
        axes.plot(rows[0], curve, **look)
    axes.margins(x=0)
    style.frame(axes, "Time (ms)", quantity, title)


def _magnitude(frequencies: np.ndarray, pair: Pair, title: str, axes: Axes) -> None:
    _compare(axes, frequencies, style.decibels(np.array([pair.measured, pair.predicted])), True)
    style.frame(axes, "Frequency (Hz)", "Magnitude (dB re the data's unit)", title)


def _phase(frequencies: np.ndarray, pair: Pair, title: str, axes: Axes) -> None:
    _compare(axes, frequencies, np.angle([pair.measured, pair.predicted], deg=True), False)
    axes.set(ylim=(-195, 195), yticks=range(-180, 181, 90))
    style.frame(axes, "Frequency (Hz)", "Phase (°)", title)


def _compare(axes: Axes, frequencies: np.ndarray, values: np.ndarray, joined: bool) -> None:
    few = len(frequencies) <= _FEW
    # Lines between a few frequencies would suggest values that nobody has.
    shape, size = ("-", 0) if joined and not few else ("o", 9 if few else 3.5)
    held = ~np.isnan(values[0])
    axes.plot(frequencies[held], values[0][held], shape, ms=size, **_LOOKS[0])
    axes.plot(frequencies, values[1], shape, ms=size / 2, **_LOOKS[1])
