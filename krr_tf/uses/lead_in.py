"""Test responses on the model's time axis, where their lead-in is not that of its measurements."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.signal import fftconvolve

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.subsets import spread
from krr_tf.errors import KrrWarning
from krr_tf.measurements.records import Data, ImpulseResponses, LazyResponses, files_behind, select
from krr_tf.model.devices import devices_at
from krr_tf.model.prediction import spectra
from krr_tf.model.record import Model, Place

_ALIKE = 0.7  # the correlation at which a prediction explains half of the energy
_LEAST = 0.001  # s: a device's own delay is less, and counts as an error
_PAIRS = 2, 8  # sources and receivers that are compared


def on_model_time(model: Model, data: Data, place: Place) -> Data:
    """`data`, moved by the whole samples that make it like the prediction, if it is unlike it now.

    They are compared in the half of the model's band in which it expects to do best at `place`.
    """
    timing, bins = model.timing, model.bins
    if not (timing and bins and isinstance(data, ImpulseResponses)):
        return data
    if data.sample_rate != timing.sample_rate:
        return data
    sources = data.sources if model.sources_known else model.sources[: len(data.sources)]
    rows, columns = map(spread, (sources, data.receivers), _PAIRS)
    errors = np.nan_to_num(model.expected_nmse_db(place))
    best = np.sort(np.argsort(errors, kind="stable")[: len(errors) // 2])
    atf = np.zeros((timing.length // 2 + 1, len(rows), len(columns)), complex)
    devices = devices_at(model, Grid(sources[rows], data.receivers[columns]))
    atf[bins.start + best] = spectra(model, devices, best)

    measured = np.nan_to_num(select(data, rows, columns).rir[:])
    kept = np.isin(
        np.rint(rfftfreq(measured.shape[2]) * timing.length).astype(int), bins.start + best
    )
    measured = irfft(rfft(measured) * kept, measured.shape[2])
    predicted = irfft(atf.transpose(1, 2, 0), timing.length) * measured.any(2, keepdims=True)
    likeness = fftconvolve(measured, predicted[..., ::-1], axes=2).sum((0, 1))
    lag, top = int(likeness.argmax()) - timing.length + 1, likeness.max()
    if top <= _ALIKE * np.linalg.norm(measured) * np.linalg.norm(predicted):
        return data
    if abs(likeness[timing.length - 1]) > 0.9 * top or abs(lag) < _LEAST * data.sample_rate:
        return data
    warnings.warn(
        f"The sound in {data.origin} comes {abs(lag)} samples {'later' if lag > 0 else 'sooner'} "
        "than in the model's measurements, so it is moved by that much for the comparison.",
        KrrWarning,
        stacklevel=3,
    )
    return _advanced(data, lag, min(timing.length, data.rir.shape[2] - lag))


def _advanced(data: ImpulseResponses, lag: int, length: int) -> ImpulseResponses:
    """`length` samples of each response from the sample `lag` on, with zeros before its first."""

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = np.zeros((len(rows), len(columns), length))
        for part, row in zip(block, rows, strict=True):
            responses = select(data, [row], columns).rir[:][0]
            part[:, max(-lag, 0) :] = responses[:, max(lag, 0) : lag + length]
        return block

    shape, present = (*data.rir.shape[:2], length), getattr(data.rir, "present", None)
    return replace(data, rir=LazyResponses(shape, read, data.origin, files_behind(data), present))
