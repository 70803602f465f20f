"""What a fit is asked to do, checked before any work."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.free_field import choose_sound_speed
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.measurements.checks.coincident import refuse_unlike_channels
from krr_tf.measurements.checks.diagnosis import resolvable_frequency
from krr_tf.measurements.checks.onsets import first_arrivals
from krr_tf.measurements.frequencies import find_frequencies
from krr_tf.measurements.microphones import pressure_of, wavenumber_bounds
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.measurements.spectra import truncated
from krr_tf.runtime import choose_device
from krr_tf.settings import DEVICES, check_choice, check_positive

_INAUDIBLE = 20.0  # Hz
_WHOLE = 4096  # frequencies above the limit: more are the bins of a whole response, not a choice


class Request(NamedTuple):
    data: Data  # cut to the duration
    frequencies: np.ndarray  # [F], Hz, rising
    sound_speed: float  # m/s
    latency: float | None  # s, if it was given
    notes: list[str]


def check_machines(device: str, workers: int | None, scheduler: str | None) -> None:
    check_choice("device", device, DEVICES)
    check_positive("workers", workers)
    if workers and scheduler:
        raise KrrError("Give --workers, for this machine, or --scheduler, but not both.")
    if not scheduler:
        choose_device(device)


def request_of(
    data: Data,
    frequencies: ArrayLike | None = None,
    max_frequency: float | None = None,
    sound_speed: float | None = None,
    temperature: float | None = None,
    latency: float | None = None,
    duration: float | None = None,
) -> Request:
    """The arguments are those of `fit`."""
    check_positive("max-frequency", max_frequency)
    whole = pressure_of(data)
    data, delay = _timed(data, duration, latency)
    speed = choose_sound_speed(data.sound_speed, sound_speed, temperature)
    chosen, notes = _choose_frequencies(data, speed, frequencies, max_frequency)
    refuse_unlike_channels(whole)
    if isinstance(whole, ImpulseResponses) and duration is not None:
        notes += _check_duration(whole, duration)
    if delay is not None:
        notes.append(f"The latency is taken as {latency:g} samples, as given.")
    return Request(data, chosen, speed, delay, notes)


def _timed(data: Data, duration: float | None, latency: float | None) -> tuple[Data, float | None]:
    """The data cut to `duration`, and `latency` in seconds."""
    if not isinstance(data, ImpulseResponses):
        if duration is not None or latency is not None:
            raise KrrError(
                f"--duration and --latency need impulse responses; {data.origin} has none."
            )
        return data, None
    check_positive("duration", duration)
    if latency is not None and not np.isfinite(latency):
        raise KrrError(f"--latency must be a finite number of samples, not {latency}.")
    cut = data if duration is None else truncated(data, duration)
    return cut, None if latency is None else latency / data.sample_rate


def _check_duration(data: ImpulseResponses, duration: float) -> list[str]:
    """Stop if the cut would keep only what precedes the sound. Return what to tell of it."""
    length = data.rir.shape[2] / data.sample_rate
    if duration >= length:
        note = (
            f"--duration is {duration:g} seconds, so all {length:.4g} s of each response is used."
        )
        return [note] * (duration > 10 * length)
    arrivals = first_arrivals(data)
    if not len(arrivals):
        return []
    late = float(np.quantile(arrivals, 0.75))
    if late >= duration:
        raise KrrError(
            f"{data.origin}: the sound arrives after {late:.4g} s, but --duration {duration:g} "
            "counts from the start of the responses, and would cut it off. Add the lead-in, as in "
            f"--duration {min(late + duration, length):.4g}, or trim it from all responses alike."
        )
    note = (
        f"--duration counts from the start of the responses. The sound arrives after {late:.4g} s, "
        f"so {duration - late:.3g} s of it is kept."
    )
    return [note] * (late > duration / 2)


def _choose_frequencies(
    data: Data, sound_speed: float, frequencies: Any, max_frequency: float | None
) -> tuple[np.ndarray, list[str]]:
    """The frequencies to fit, and what to tell of the choice."""
    notes = []
    if frequencies is not None:
        chosen = np.unique(np.asarray(frequencies, float))
        if not chosen.size or not np.all((chosen >= 0) & np.isfinite(chosen)):
            raise KrrError("--frequencies needs one or more finite values, none negative.")
        if isinstance(data, TransferFunctions):
            held = data.frequencies
            chosen = np.unique(held[find_frequencies(chosen, held, data.origin)])
    elif isinstance(data, TransferFunctions):
        chosen, limit = np.sort(data.frequencies), resolvable_frequency(data, sound_speed)
        if max_frequency is None and np.sum(chosen > limit) > _WHOLE and chosen[0] <= limit:
            chosen = chosen[chosen <= limit]
            notes.append(_limited(limit, chosen[-1]))
    else:
        chosen = np.fft.rfftfreq(data.rir.shape[-1], 1 / data.sample_rate)
        limit = resolvable_frequency(data, sound_speed)
        if max_frequency is None and data.sweep and data.sweep.band[1] < limit:
            chosen = chosen[chosen <= data.sweep.band[1]]
        elif max_frequency is None and np.isfinite(limit):
            chosen = chosen[chosen <= limit]
            notes.append(_limited(limit, chosen[-1]))
    if max_frequency is not None:
        if chosen[0] > max_frequency:
            raise KrrError(f"{data.origin} has no frequency up to {max_frequency:g} Hz to fit.")
        chosen = chosen[chosen <= max_frequency * (1 + 1e-9)]
    if chosen[-1] > (most := wavenumber_bounds(data)[1] * sound_speed / (2 * np.pi)) * (1 + 1e-9):
        raise KrrError(
            f"A rigid sphere as large as that of {data.origin} is modelled up to {most:.0f} Hz. "
            f"Give --max-frequency {int(most)}, or less."
        )
    asked = chosen[-1] if frequencies is not None else max_frequency
    if isinstance(data, ImpulseResponses) and asked and asked < _INAUDIBLE:
        option = "--frequencies" if frequencies is not None else "--max-frequency"
        message = f"{option} is in hertz, not kilohertz: the fit ends at {chosen[-1]:g} Hz."
        warnings.warn(message, KrrWarning, stacklevel=4)
    return chosen, notes


def _limited(limit: float, last: float) -> str:
    return (
        f"The denser array resolves up to {limit:.0f} Hz, so the fit covers every bin up to "
        f"{last:g} Hz. --max-frequency sets another limit."
    )
