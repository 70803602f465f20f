"""Measurements less the response of their microphone, as its calibration file gives it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from krr_tf.errors import KrrError
from krr_tf.formats.tables.text import text_of
from krr_tf.formats.text.curves import Curve, parse_curve
from krr_tf.measurements.records import Data, LazyResponses, TransferFunctions, files_behind
from krr_tf.measurements.selection import select

_MOST_DB = 30.0  # in the median: more is a measurement's level, and no microphone's departure
_AHEAD = 0.01  # s, for which a correction with no phase may ring ahead of a sound


def without_microphone(data: Data, path: Path) -> Data:
    curve = parse_curve(path, text_of(path))
    if abs(typical := np.median(curve.decibels)) > _MOST_DB:
        raise KrrError(
            f"{path} has levels of about {typical:.0f} dB, but a calibration file holds the "
            "departure from a flat response, about 0 dB."
        )
    notes = (*data.notes, f"The microphone's response in {path.name} is divided out.")
    if isinstance(data, TransferFunctions):
        gains = np.exp(-_logarithm(curve, data.frequencies)).reshape(-1, *[1] * (data.atf.ndim - 1))
        std = None if data.std is None else data.std * np.abs(gains)
        return replace(data, atf=data.atf * gains, std=std, notes=notes)
    rate, length = data.sample_rate, data.rir.shape[-1]
    size = 2 * next_fast_len(length + round(rate / 2), real=True)
    logarithm = _logarithm(curve, rfftfreq(size, 1 / rate))
    if not logarithm.imag.any():
        # In the bass it would ring for longer than sound takes to arrive, and be cut off. So there
        # it gets the least phase, as a microphone has: the cepstrum's early part is moved after 0.
        times = 2 * np.fft.fftfreq(size) * size / rate / _AHEAD
        logarithm = rfft(irfft(logarithm, size) * (1 + times.clip(-2, 2) - times.clip(-1, 1)))
    gains = np.exp(-logarithm)

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = select(data, rows, columns).rir[:]
        for responses in block:
            responses[:] = irfft(rfft(responses, size) * gains, size)[..., :length]
        return block

    present, files = getattr(data.rir, "present", None), (*files_behind(data), path)
    rir = LazyResponses(tuple(data.rir.shape), read, data.origin, files, present)
    return replace(data, rir=rir, notes=notes, full_scale=None)


def _logarithm(curve: Curve, frequencies: np.ndarray) -> np.ndarray:
    """[F]: straight lines over octaves, which are level beyond the file's ends."""
    radians = 0 if curve.degrees is None else np.unwrap(np.radians(curve.degrees))
    wanted, given = (np.log(x.clip(1e-3)) for x in (frequencies, curve.frequencies))
    return np.interp(wanted, given, curve.decibels * np.log(10) / 20 + 1j * radians)
