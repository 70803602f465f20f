"""Measurements with their flaws taken out."""

from dataclasses import replace

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft, set_workers

from krr_tf.calibration.record import (
    Calibration,
    Flaws,
    changes_anything,
    factors,
    has_factors,
    uncalibrated,
)
from krr_tf.measurements.microphones import in_each_channel
from krr_tf.measurements.records import (
    ImpulseResponses,
    Record,
    TransferFunctions,
    channel_count,
    slices,
)
from krr_tf.measurements.selection import changed_as_read
from krr_tf.system import machine

_BLOCK = 1 << 20  # samples at a time
_RINGING = 0.01  # s, of a fractional delay or a smooth gain


def corrected(data: Record, calibration: Calibration) -> Record:
    """`data` as typical devices would have measured it, with NaN at what is left out.

    The positions stay as they were given. Responses are corrected as they are read.
    """
    sides = calibration.sources, calibration.receivers
    if not changes_anything(calibration):
        return data
    if (count := channel_count(data)) > 1:
        each = np.arange(len(data.receivers)).repeat(count)
        levels = None if calibration.levels is None else calibration.levels[:, each]
        calibration = calibration._replace(receivers=sides[1].take(each), levels=levels)
        return in_each_channel(corrected, data, calibration)
    scale = np.where(sides[0].left_out[:, None] | sides[1].left_out, np.nan, 1.0)
    if calibration.levels is not None:
        scale /= calibration.levels
    if isinstance(data, TransferFunctions):
        by_source, by_receiver = (1 / factors(side, data.frequencies) for side in sides)
        change = by_source[:, :, None] * by_receiver[:, None] * scale
        std = None if data.std is None else data.std * np.abs(change)
        return replace(data, atf=data.atf * change, std=std)
    assert isinstance(data, ImpulseResponses)
    rate = data.sample_rate

    def mended(block: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = block * scale[np.ix_(rows, columns)][..., None]
        taken = sides[0].take(rows), sides[1].take(columns)
        with set_workers(machine.cores()):
            return _undone(block, *taken, rate, calibration.latency)

    return replace(data, rir=changed_as_read(data, mended), full_scale=None)


def without_delays(data: Record, sources: np.ndarray, receivers: np.ndarray) -> Record:
    """`data` less these delays [L] and [M], in seconds."""
    plain = uncalibrated(data.sources, data.receivers)
    late = plain.sources._replace(delay=sources), plain.receivers._replace(delay=receivers)
    return corrected(data, plain._replace(sources=late[0], receivers=late[1]))


def _undone(
    block: np.ndarray, sources: Flaws, receivers: Flaws, rate: float, latency: float
) -> np.ndarray:
    """Responses [L, M, T] without their flaws. What is shifted past an end is dropped."""
    stretch, length = sources.stretch[:, None] + receivers.stretch, block.shape[2]
    if not (has_factors(sources) or has_factors(receivers) or stretch.any()):
        return block
    shift = np.abs(sources.delay[:, None] + receivers.delay).max()
    spare = (shift + _RINGING) * rate + np.abs(stretch).max() * length
    size = 2 * next_fast_len(int(length + spare) // 2 + 32, real=True)
    hertz = np.fft.rfftfreq(size, 1 / rate)
    by_source, by_receiver = (_inverses(x, size // 2 + 1, hertz[1]) for x in (sources, receivers))
    for source, responses in enumerate(block):
        for some in slices(len(responses), max(1, _BLOCK // size)):
            spectra = _sped_up(responses[some], stretch[source, some], size)
            spectra *= by_source[source] * by_receiver[some]
            if stretch.any():
                # The delay, and the latency, came after the stretch and were not part of it.
                origin = latency + sources.delay[source] + receivers.delay[some]
                spectra *= np.exp(2j * np.pi * np.outer(origin * stretch[source, some], hertz))
            responses[some] = irfft(spectra, size)[:, :length]
    return block


def _inverses(flaws: Flaws, count: int, step: float) -> np.ndarray:
    """1 / `factors` [n, F] at `count` frequencies, `step` apart from 0 Hz on."""
    if flaws.response.any():
        return 1 / factors(flaws, step * np.arange(count)).T
    # A gain and a delay are a geometric series, which needs few exponentials.
    root = int(np.sqrt(count)) + 1
    coarse = 1 / factors(flaws, step * root * np.arange(root)).T
    fine = np.exp(2j * np.pi * step * np.outer(flaws.delay, np.arange(root)))
    return (coarse[..., None] * fine[:, None]).reshape(len(fine), -1)[:, :count]


def _sped_up(responses: np.ndarray, stretch: np.ndarray, size: int) -> np.ndarray:
    """The spectra of `responses` [n, T], each at 1 + `stretch` [n] times the bins of an FFT."""
    if not stretch.any():
        return rfft(responses, size)
    spectra = np.empty((len(responses), size // 2 + 1), complex)
    for value in np.unique(stretch):
        alike = stretch == value
        spectra[alike] = scipy.signal.zoom_fft(
            responses[alike], 1 + value, size // 2 + 1, endpoint=True
        )
    return spectra
