"""Checks that save a wasted fit. They would rather miss a fault than report one that is not."""

from dataclasses import dataclass, replace

import numpy as np

from krr_tf.acoustics.geometry import gaps
from krr_tf.acoustics.groups import repeats, with_angles
from krr_tf.measurements.checks import channels, quantities, scatter
from krr_tf.measurements.checks.coincident import unlike_channels
from krr_tf.measurements.checks.direct_fit import direct_path_warnings
from krr_tf.measurements.checks.onsets import Survey, survey
from krr_tf.measurements.checks.timing import Timing, compare
from krr_tf.measurements.microphones import pressure_of, wavenumber_bounds
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.measurements.tones import Tones, find_tones, without_tones
from krr_tf.measurements.wording import listed

_SLOW_RISE = 0.005  # s: longer than a loudspeaker takes to start
_SLOWEST_RISE = 0.03  # s: longer than the first reflections take to gather
_FAINT = 1e-4  # of the energy: an echo of under 1% distortion is not worth a note
_MASKING = 0.01  # of the energy, from which steady tones may hide the first arrivals


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What the checks found."""

    latency: float  # s, common to all responses; negative if their start was cut off
    measured: np.ndarray  # [L, M], False where a pair is missing or dead
    notes: tuple[str, ...]  # what a fit can work around
    warnings: tuple[str, ...]  # likely mistakes, each with its evidence and its remedy
    mistaken: bool = False  # whether a warning says that the data is not what it is given as
    scattered: bool = False  # whether the first says that the arrivals fit no one latency
    features: Survey | None = None  # of impulse responses
    tones: Tones | None = None  # that a fit takes out first
    recorded: tuple[float, float] = (0.0, 1.0)  # shares of the length, between which is no padding


def diagnose(data: Data, sound_speed: float) -> Diagnosis:
    """Look for gaps, a latency and common mistakes, in one pass. `sound_speed` is in m/s."""
    turned = {
        "source": data.source_angles,
        "receiver": data.receiver_angles if data.microphone else None,
    }
    if isinstance(data := pressure_of(data), TransferFunctions):
        found = _diagnose_spectra(data, sound_speed)
    else:
        found = _diagnose_responses(data, sound_speed)
    unlike = unlike_channels(data)
    notes, doubts = list(found.notes), [*found.warnings, *filter(None, [unlike])]
    # A whole room within a hand's breadth is in the wrong unit, and all its positions are close.
    shrunk = np.ptp(np.vstack([data.sources, data.receivers]), axis=0).max() < 0.1
    for role, positions in _arrays(data).items():
        notes += channels.repeat_notes(role, with_angles(positions, turned[role]))
        if not shrunk:
            doubts += scatter.scatter_warnings(role, _places(positions), found.measured)
    warnings = tuple(f"{data.origin}: {warning}" for warning in doubts)
    mistaken = found.mistaken or bool(unlike)
    return replace(found, notes=tuple(notes), warnings=warnings, mistaken=mistaken)


def resolvable_frequency(data: Data, sound_speed: float) -> float:
    """The frequency in Hz at which the denser array has two positions a wavelength.

    A single position sets no limit, so this is infinite if both arrays are single, unless it
    has several channels.
    """
    spacing = min(map(_spacing, _arrays(data).values()))
    least, most = sound_speed / (2 * np.pi) * np.array(wavenumber_bounds(data))
    return float(np.clip(sound_speed / (2 * spacing), least, most)) or np.inf


def _arrays(data: Data) -> dict[str, np.ndarray]:
    """The positions that are known, by role."""
    return {"receiver": data.receivers} | ({"source": data.sources} if data.sources_known else {})


def _places(positions: np.ndarray) -> np.ndarray:
    return positions[np.unique(repeats(positions))]


def _spacing(positions: np.ndarray) -> float:
    """The typical distance between neighbours among `positions` [n, 3]; infinite for one place."""
    places = scatter.stations(_places(positions))
    if len(places) > 4:
        # Close layers and clusters sample the same place twice; they do not refine the array.
        places = places[np.unique(repeats(places, np.median(gaps(places, [4])) / 5))]
    # On a line or a grid the second neighbour is as near as the first. In an irregular array the
    # first alone would understate the gaps.
    return float(np.median(gaps(places, [1, 2] if len(places) > 4 else [1])))


def _diagnose_spectra(data: TransferFunctions, sound_speed: float) -> Diagnosis:
    lost = np.isnan(data.atf)
    missing = lost.all(axis=0)
    dead = channels.dead_spectra(data.atf, missing)
    measured = ~(missing | dead)
    notes = channels.gap_notes(missing, dead)
    if partly := int(np.sum(lost.any(axis=0) & measured)):
        notes.append(f"Not measured at some frequencies: {partly} of {measured.size} pairs.")
    mistaken = (
        quantities.phase_warning(data.atf, data.frequencies),
        quantities.speed_warning(sound_speed),
    )
    warnings = tuple(filter(None, mistaken)) or direct_path_warnings(data, measured, sound_speed)
    return Diagnosis(0.0, measured, tuple(notes), warnings, bool(warnings))


def _diagnose_responses(data: ImpulseResponses, sound_speed: float) -> Diagnosis:
    features, examples = survey(data)
    tones = find_tones(examples, data.sample_rate)
    if tones and tones.share > _MASKING:
        clipping = {"ceiling": features.ceiling, "at_ceiling": features.at_ceiling}
        features = survey(without_tones(data, tones))[0]._replace(**clipping)
    dead = channels.dead_responses(features)
    measured = ~(features.missing | dead)
    notes = channels.gap_notes(features.missing, dead)
    if not measured.any():
        return Diagnosis(0.0, measured, tuple(notes), ())

    rate = data.sample_rate
    odd_rate = quantities.rate_warning(rate, data.rir.shape[2])
    if not odd_rate and (raw := quantities.recording_warning(features, measured, rate)):
        return Diagnosis(0.0, measured, tuple(notes), (raw,), mistaken=True)
    onsets = np.where(measured, features.onset, np.nan) / rate
    timing = Timing(0.0, False, ())
    # Where most onsets are lost in noise, the rest are as likely to be reflections.
    if data.sources_known and np.isfinite(onsets).sum() > measured.sum() / 2:
        width, duration = float(np.median(features.width[measured])), data.rir.shape[2]
        timing = compare(
            onsets, width / rate, duration / rate, data.sources, data.receivers, sound_speed
        )
    mistaken = odd_rate, quantities.speed_warning(sound_speed)
    # An odd value stands if the arrivals bear it out, as in a model filled with another gas.
    if any(mistaken) and (timing.warnings or not timing.agrees):
        timing = Timing(0.0, False, tuple(filter(None, mistaken)))
    elif not timing.agrees and (reversal := _reversal(features, measured, rate, timing)):
        timing = Timing(0.0, False, (reversal,))
    if timing.latency:
        notes.append(
            f"The responses share a latency of {timing.latency * rate:.1f} samples "
            f"({timing.latency * 1e3:.2f} ms)."
        )
    notes += [*([tones.note] if tones else []), *_echo_notes(features, measured, rate)]
    warnings = (*timing.warnings, *channels.clipping_warnings(features, measured, data.full_scale))
    wrong = bool(timing.warnings) and not timing.scattered
    first, stop = (
        float(np.median(x[measured])) / data.rir.shape[2] for x in (features.first, features.stop)
    )
    found = timing.latency, measured, tuple(notes), warnings, wrong, timing.scattered
    return Diagnosis(*found, features, tones, (first, stop))


def _echo_notes(features: Survey, measured: np.ndarray, rate: float) -> list[str]:
    """One loudspeaker may distort alone, so each source is judged by most of its pairs."""
    echoing = measured & (features.echo > _FAINT)
    sources = np.flatnonzero(2 * echoing.sum(1) > measured.sum(1))
    if not len(sources):
        return []
    share, lead = (
        np.median(x[sources][echoing[sources]]) for x in (features.echo, features.echo_lead)
    )
    whose = "" if len(sources) == measured.any(1).sum() else f" of {listed('source', sources)}"
    return [
        f"An echo precedes the responses{whose} by {1e3 * lead / rate:.0f} ms, "
        f"{-10 * np.log10(share):.0f} dB below them, as harmonic distortion does after a sweep. "
        "Onsets and room parameters ignore it, but a fit predicts it too. Trim all responses "
        "alike to be rid of it, or give the recordings with --sweep FILE."
    ]


def _reversal(features: Survey, measured: np.ndarray, rate: float, timing: Timing) -> str | None:
    """A warning if the responses swell slowly and stop at once: a decay played backwards."""
    shaped = measured & ~features.featureless
    if not shaped.any():
        return None
    rise, fall, width = (
        float(np.median(part[shaped])) / rate
        for part in (features.rise, features.fall, features.width)
    )
    # A brief swell needs more behind it: a very sudden end, or onsets that make no sense.
    sudden = rise > 10 * max(fall, width)
    shortest = (_SLOWEST_RISE, _SLOW_RISE, 0.0)[sudden + bool(timing.warnings)]
    if rise <= max(2 * fall, shortest):
        return None
    return (
        f"the responses seem reversed in time: they swell for {rise * 1e3:.0f} ms and die away in "
        f"{fall * 1e3:.1f} ms. Spectra with the opposite sign convention, exp(+ikd), give this: "
        "conjugate them before the inverse FFT, or reverse the responses."
    )
