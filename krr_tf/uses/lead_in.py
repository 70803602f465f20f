"""Test responses on the model's time axis, where their lead-in is not that of its measurements."""

import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.signal import fftconvolve, resample_poly

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.subsets import spread
from krr_tf.errors import KrrWarning
from krr_tf.measurements.microphones import in_each_channel, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses, LazyResponses, files_behind
from krr_tf.measurements.selection import select
from krr_tf.measurements.spectra import spectra as spectra_at
from krr_tf.model.devices import Devices, devices_at
from krr_tf.model.passband import timing_of
from krr_tf.model.prediction import padded_spectra, spectra, to_responses
from krr_tf.model.record import Model, Place

_ALIKE = 0.7  # the correlation at which a prediction explains half of the energy
_LEAST = 0.001  # s: a device's own delay is less, and counts as an error
_PAIRS = 4, 8  # sources and receivers that are compared


def on_model_time(model: Model, data: Data, place: Place) -> Data:
    """`data`, moved by the time that makes it like the prediction, if it is unlike it now.

    That is a whole number of samples, unless the two sample rates differ or either was recorded
    as a sweep. Such takes may have no time 0 of their own, so they are moved however little it is.
    """
    timing = model.timing
    if not (timing and model.bins and isinstance(data, ImpulseResponses)):
        return data
    sources = data.sources if model.sources_known else model.sources[: len(data.sources)]
    rows, columns = map(spread, (sources, data.receivers), _PAIRS)
    few, rate = select(pressure_of(data), rows, columns), data.sample_rate
    devices = devices_at(model, Grid(sources[rows], few.receivers))
    measured, predicted = _compared(model, few, devices, place)
    likeness = fftconvolve(measured, predicted[..., ::-1], axes=2).sum((0, 1))
    unmoved = predicted.shape[2] - 1
    recorded = bool(timing.swept or data.sweep)
    top, samples = likeness.max(), data.rir.shape[-1]

    def length_of(lag: float) -> int:
        return int(min(predicted.shape[2], samples - round(lag)))

    if top <= _ALIKE * np.linalg.norm(measured) * np.linalg.norm(predicted):
        return data
    lag = float(likeness.argmax() - unmoved)
    if rate != timing.sample_rate or recorded:
        lag += _fraction(model, _advanced(few, lag, length_of(lag)), devices)
    length = length_of(lag)
    if abs(likeness[unmoved]) > 0.9 * top or abs(lag) < _LEAST * rate:
        slight = recorded and 0.002 < abs(lag) < _LEAST * rate
        return in_each_channel(_advanced, data, lag, length) if slight else data
    warnings.warn(
        f"The sound in {data.origin} comes {round(abs(lag), 1):.9g} samples "
        f"{'later' if lag > 0 else 'sooner'} than in the model's measurements, so it is moved by "
        "that much for the comparison.",
        KrrWarning,
        stacklevel=3,
    )
    return in_each_channel(_advanced, data, lag, length)


def _compared(
    model: Model, data: ImpulseResponses, devices: Devices, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    """The measured responses [l, m, T] and their predictions [l, m, T'], at the data's rate.

    They hold the half of their common band in which the model expects to do best at `place`.
    """
    fitted = model.padded_frequencies
    errors = np.interp(fitted, model.frequencies, np.nan_to_num(model.expected_nmse_db(place)))
    errors = errors[fitted <= data.sample_rate / 2]
    best = np.sort(np.argsort(errors, kind="stable")[: len(errors) // 2])
    atf = np.zeros((len(fitted), *data.rir.shape[:2]), complex)
    atf[best] = padded_spectra(model, devices, best)
    ratio = Fraction(data.sample_rate / timing_of(model).sample_rate).limit_denominator(10_000)
    predicted = resample_poly(to_responses(model, atf), *ratio.as_integer_ratio(), axis=2)

    measured = np.nan_to_num(data.rir[:])
    length = measured.shape[2]
    hertz = rfftfreq(2 * length, 1 / data.sample_rate)
    kept = np.interp(hertz, fitted, atf.any((1, 2)), right=0) > 0.5
    measured = irfft(rfft(measured, 2 * length) * kept)[..., :length]
    return measured, predicted * measured.any(2, keepdims=True)


def _fraction(model: Model, data: ImpulseResponses, devices: Devices) -> float:
    """The samples by which `data` is still late: the slope of its phase against the prediction's.

    Each frequency counts as little as its error is large.
    """
    indices = np.flatnonzero(model.frequencies < data.sample_rate / 2)
    hertz = model.frequencies[indices]
    measured, predicted = spectra_at(data, hertz), spectra(model, devices, indices)
    cross = np.nansum(measured * predicted.conj(), (1, 2))
    radians = 2 * np.pi * hertz / data.sample_rate
    power = np.nansum(np.abs(measured) ** 2 + np.abs(predicted) ** 2, (1, 2))
    weights = np.abs(cross) / (power - 2 * np.abs(cross)).clip(1e-6 * power + 1e-300) * radians
    return round(-(weights @ np.angle(cross)) / (weights @ radians + 1e-300), 3)


def _advanced(data: ImpulseResponses, lag: float, length: int) -> ImpulseResponses:
    """`length` samples of each response from the sample `lag` on, with zeros before its first."""
    whole = round(lag)
    turn = np.exp(2j * np.pi * rfftfreq(2 * length) * (lag - whole))

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.zeros((len(rows), len(columns), length))
        for part, row in zip(block, rows, strict=True):
            responses = select(data, [row], columns).rir[:][0]
            part[:, max(-whole, 0) :] = responses[:, max(whole, 0) : whole + length]
            if lag != whole:
                part[:] = irfft(rfft(part, 2 * length) * turn)[:, :length]
        return block

    shape, present = (*data.rir.shape[:2], length), getattr(data.rir, "present", None)
    return replace(data, rir=LazyResponses(shape, read, data.origin, files_behind(data), present))
