"""Test responses on the model's time axis, where their lead-in is not that of its measurements."""

import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.signal import fftconvolve, resample, resample_poly

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.subsets import spread
from krr_tf.errors import KrrWarning
from krr_tf.measurements.microphones import in_each_channel, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses, LazyResponses, files_behind, select
from krr_tf.model.devices import devices_at
from krr_tf.model.prediction import padded_spectra, to_responses
from krr_tf.model.record import Model, Place

_ALIKE = 0.7  # the correlation at which a prediction explains half of the energy
_LEAST = 0.001  # s: a device's own delay is less, and counts as an error
_PAIRS = 2, 8  # sources and receivers that are compared
_FINER = 8  # points a sample: a cycle then has 16 or more, and its crest is a parabola


def on_model_time(model: Model, data: Data, place: Place) -> Data:
    """`data`, moved by the time that makes it like the prediction, if it is unlike it now.

    That is a whole number of samples, unless the two sample rates differ.
    """
    timing = model.timing
    if not (timing and model.bins and isinstance(data, ImpulseResponses)):
        return data
    rate = data.sample_rate
    measured, predicted = _compared(model, pressure_of(data), place, timing.sample_rate)
    likeness = fftconvolve(measured, predicted[..., ::-1], axes=2).sum((0, 1))
    unmoved = predicted.shape[2] - 1
    peak, top = (
        (float(likeness.argmax()), likeness.max())
        if rate == timing.sample_rate
        else _peak_between_samples(likeness)
    )
    lag = round(peak - unmoved, 3)
    if top <= _ALIKE * np.linalg.norm(measured) * np.linalg.norm(predicted):
        return data
    if abs(likeness[unmoved]) > 0.9 * top or abs(lag) < _LEAST * rate:
        return data
    warnings.warn(
        f"The sound in {data.origin} comes {round(abs(lag), 1):.9g} samples "
        f"{'later' if lag > 0 else 'sooner'} than in the model's measurements, so it is moved by "
        "that much for the comparison.",
        KrrWarning,
        stacklevel=3,
    )
    length = min(predicted.shape[2], data.rir.shape[-1] - round(lag))
    return in_each_channel(_advanced, data, lag, length)


def _compared(
    model: Model, data: ImpulseResponses, place: Place, model_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """A few measured responses [l, m, T] and their predictions [l, m, T'], at the data's rate.

    They hold the half of their common band in which the model expects to do best at `place`.
    """
    sources = data.sources if model.sources_known else model.sources[: len(data.sources)]
    rows, columns = map(spread, (sources, data.receivers), _PAIRS)
    fitted = model.padded_frequencies
    errors = np.interp(fitted, model.frequencies, np.nan_to_num(model.expected_nmse_db(place)))
    errors = errors[fitted <= data.sample_rate / 2]
    best = np.sort(np.argsort(errors, kind="stable")[: len(errors) // 2])
    atf = np.zeros((len(fitted), len(rows), len(columns)), complex)
    atf[best] = padded_spectra(
        model, devices_at(model, Grid(sources[rows], data.receivers[columns])), best
    )
    ratio = Fraction(data.sample_rate / model_rate).limit_denominator(10_000)
    predicted = resample_poly(to_responses(model, atf), *ratio.as_integer_ratio(), axis=2)

    measured = np.nan_to_num(select(data, rows, columns).rir[:])
    length = measured.shape[2]
    hertz = rfftfreq(2 * length, 1 / data.sample_rate)
    kept = np.interp(hertz, fitted, atf.any((1, 2)), right=0) > 0.5
    measured = irfft(rfft(measured, 2 * length) * kept)[..., :length]
    return measured, predicted * measured.any(2, keepdims=True)


def _peak_between_samples(curve: np.ndarray) -> tuple[float, float]:
    """Where a band-limited `curve` is highest, in samples, and its height there."""
    fine = resample(curve, _FINER * len(curve))
    index = int(fine.argmax())
    before, top, after = fine.take([index - 1, index, index + 1], mode="wrap")
    vertex = (after - before) / (2 * (2 * top - before - after) or 1)  # of a parabola through them
    return float(index + vertex) / _FINER, top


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
