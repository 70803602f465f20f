"""What a take holds beside its responses: a gap, harmonics, clipping. Times are in samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_HARMONICS = np.arange(2, 6)
_BLOCK, _ORDER = 192, 16  # samples that share a predictor, and those that it reads: eight tones
_LONGEST = 64  # samples in a period
_FEWEST = 8  # blocks in a sweep, or its pitch changes too much within one
_SUDDEN = 10.0  # times the median error: 6.7 deviations, which noise passes once in 1e11 samples
_HARMFUL = 0.05  # of the sweep's amplitude, as it is heard at that moment


def gap(signal: np.ndarray) -> float | None:
    """When a sweep's recording `signal` [T] breaks off and goes on elsewhere, if it does.

    At each moment it is a few tones, harmonics included, so the last samples predict the next. A
    gap is one error that stands far above those round it. It is sought at the sample rates that
    suit the pitch, where a click that does the sweep no harm has been filtered out.
    """
    energy, found = np.r_[0, np.cumsum(signal**2)], [(_HARMFUL, np.nan)]
    halvings = int(np.log2(max(len(signal) / (_FEWEST * _BLOCK), 1)))
    for step in 2 ** np.arange(halvings + (len(signal) >= _BLOCK)):
        blocks = sliding_window_view(signal, _BLOCK)[:: _BLOCK // 2]
        starts, power = step * _BLOCK // 2 * np.arange(len(blocks)), np.mean(blocks**2, 1)
        whole = (energy[starts + step * _BLOCK] - energy[starts]) / (step * _BLOCK)
        quick = np.mean(np.diff(blocks) ** 2, 1) > (2 * np.pi / _LONGEST) ** 2 * power
        # The filters have passed the sweep, and the loudspeaker is in its band.
        used = (quick | (step == 2**halvings)) & (power > np.maximum(whole / 4, 1e-4 * whole.max()))
        rows = sliding_window_view(blocks[used] / np.sqrt(power[used, None]), _ORDER + 1, 1).copy()
        products = rows.swapaxes(1, 2) @ rows + 1e-6 * np.eye(_ORDER + 1)
        weights = np.linalg.solve(products, np.eye(_ORDER + 1)[None, :, -1:])
        errors = np.abs(rows @ (weights / weights[:, -1:]))[..., 0]
        usual = np.max([np.median(half, 1) for half in np.array_split(errors, 2, 1)], 0)
        # A harmonic that the halving folds back swells up to its peak.
        before = (errors.argmax(1)[:, None] - 3 - np.arange(_ORDER)).clip(0)
        usual = np.maximum(usual, np.median(np.take_along_axis(errors, before, 1), 1) / 2)
        sudden = errors.max(1) > _SUDDEN * usual
        times = starts[used] + step * (_ORDER + errors.argmax(1))
        found += zip(errors.max(1)[sudden], times[sudden], strict=True)
        signal = np.convolve(signal, np.array([1, 4, 6, 4, 1]) / 16, "valid")[::2]
    return None if np.isnan(moment := max(found)[1]) else float(moment)


def distortion(power: np.ndarray, arrival: int, octave: float) -> np.ndarray:
    """The harmonics' amplitude over the fundamental's, and the least that the noise lets one see.

    Harmonic n of an exponential sweep is an echo that arrives log2(n) `octave`s early. The start of
    each, less the noise just before it, is set against the start of the response.
    """
    width = max(round(octave / 8), 2)  # the fifth and the sixth harmonic are two widths apart
    starts = np.rint(arrival - octave * np.log2([1, *_HARMONICS]) - width / 2).astype(int)
    spans = starts[:, None] + np.arange(width)
    heard, noise = (power.take(x, mode="wrap").sum(1, float) for x in (spans, spans - width))
    energies = [np.sum(heard[1:] - noise[1:]).clip(0), noise[1:].sum() / 4]
    return np.sqrt(energies / heard[0])


def clipped(channel: np.ndarray, playings: int) -> int:
    """How many samples lie at the largest magnitude, if that is a limit.

    It is one if it is full scale, or if they outnumber those in the 5% below it.
    """
    sizes = np.abs(channel)
    top, near = (np.count_nonzero(sizes > share * sizes.max()) for share in (1 - 1e-4, 0.95))
    limit = 0 < near - top < top or (abs(sizes.max() - 1) < 1e-4 and near > top)
    return int(top) if limit and top > 2 * playings else 0
