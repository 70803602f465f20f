"""The energy that a response should have, at any pair: of its direct sound, and of its rest.

The rest's power in a frame and a band is the mean profile of all pairs, by the time since the
direct sound, times a factor for the band and one for the cell of time and octave. The logarithms of
those factors, and of the direct sound's energy in each band, are regressed over both positions.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from krr_tf.acoustics.geometry import Pairs
from krr_tf.fullband.cosines import band_means, cosine_basis, to_cosines
from krr_tf.fullband.pulses import aligned
from krr_tf.fullband.record import Energies, FullBand, Regression
from krr_tf.fullband.regression import regress, values_at
from krr_tf.runtime import Tensor, phasor, tf

AHEAD = 2  # frames before that of the direct sound, into which the rest can reach
_FIRST, _GROWTH = 0.032, 1.5  # cell c is centred _FIRST (_GROWTH^c - 1) seconds after it
DIRECT = 0.0021, 0.0025  # s after its arrival, between which the direct sound ends
_EARLY = 3  # cells, which follow the nearby walls; later ones vary less, and have their own shares
_FACING = 0.03, 0.3, 0.3  # the weight of a prior of 0 on each of `facing_terms`, in pairs
_FLOOR = 1e-8  # of the energy that a pair has on average, below which nothing is told apart


class Cells(NamedTuple):
    """Of the J frames of n responses."""

    profile: Tensor  # [n, J, B], the mean power of all pairs at that time since the direct sound
    shares: Tensor  # [n, J, C], in each cell of time. They sum to 1


def cells_of(profile: Tensor, since: Tensor, hop_seconds: Tensor) -> Cells:
    """For frames whose middles are `since` [n, J] hops after the direct sound."""
    last = tf.cast(tf.shape(profile)[0] - 1, tf.float64)
    places = tf.clip_by_value(since + AHEAD, 0, last)
    below, above = (
        tf.gather(profile, tf.cast(f(places), tf.int32)) for f in (tf.floor, tf.math.ceil)
    )
    powers = below + (places - tf.floor(places))[..., None] * (above - below)

    def cell_at(hops: Tensor) -> Tensor:
        return tf.math.log1p(hops * hop_seconds / _FIRST) / np.log(_GROWTH)

    numbers = tf.range(tf.floor(cell_at(last)) + 1, dtype=tf.float64)
    cells = tf.minimum(cell_at(tf.nn.relu(since)), numbers[-1])
    begun = tf.clip_by_value(since + AHEAD, 0, 1)[..., None]
    return Cells(powers * begun, tf.nn.relu(1 - tf.abs(cells[..., None] - numbers)))


def octave_shares(middles: np.ndarray) -> np.ndarray:
    """[K, O]: the share that each of these rising frequencies has in octaves down from the last."""
    octaves = np.log2(middles[-1] / middles.clip(middles[middles > 0][0]))
    numbers = np.arange(int(octaves[0]) + 1)
    return (1 - np.abs(np.minimum(octaves, numbers[-1])[:, None] - numbers)).clip(0)


def octaves_in(stored: FullBand) -> tuple[np.ndarray, np.ndarray]:
    """The `octave_shares` of the rest's bands, and the like of a direct pulse's bins.

    Those are in halves of an octave, which show the notch that a floor cuts into the direct sound.
    """
    last = stored.direct.pulses.shape[1] // 2
    knots = np.unique(np.round(last * 0.5 ** np.arange(0, np.log2(last) + 0.5, 0.5)))
    halves = np.transpose([np.interp(range(last + 1), knots, x) for x in np.eye(len(knots))])
    return octave_shares(stored.edges[1:] + stored.edges[:-1] - 1.0), halves


def direct_window(width: int, lead: int, rate: float) -> np.ndarray:
    """[W], on the first half of a direct pulse, which counts as direct sound.

    The second may hold the floor's reflection, which differs more from pair to pair.
    """
    return np.interp((np.arange(width) - lead) / rate, DIRECT, [1, 0])


def facing_terms(pairs: Pairs, axes: Tensor, swapped: bool) -> Tensor:
    """[n, D]: powers of the cosine between a loudspeaker's axis and the way to its receiver."""
    ways = tf.math.l2_normalize(pairs[not swapped] - pairs[bool(swapped)], 1)
    return tf.reduce_sum(ways * axes, 1, True) ** np.arange(1.0, len(_FACING) + 1)


def advanced(lags: Tensor, width: Tensor) -> Tensor:
    """The factors [..., K] on the spectra of pulses that bring them `lags` samples forward."""
    cycles = tf.range(width // 2 + 1, dtype=tf.float64) / tf.cast(width, tf.float64)
    return phasor(2 * np.pi * lags[..., None] * cycles)


def in_step(pulses: Tensor, lags: Tensor, window: Tensor) -> Tensor:
    """Spectra [N, 2, K] of `pulses` [N, W] less their `lags`: in the `window`, and after it."""
    pulses, width = tf.convert_to_tensor(pulses, tf.float64), tf.shape(pulses)[1]
    whole = tf.signal.rfft(pulses, [width]) * advanced(lags, width)
    first = tf.signal.rfft(tf.signal.irfft(whole, [width]) * window, [width])
    return tf.stack([first, whole - first], 1)


def energies_of(
    stored: FullBand,
    chosen: np.ndarray,
    gram: np.ndarray,
    signals: np.ndarray,
    begins: np.ndarray,
    lengths: np.ndarray,
    rate: float,
) -> Energies:
    """From the n `chosen` pairs, with their `parts`.

    `signals` [n, T] are their rests, in which the direct pulse `begins` [n] after `lengths` [n] m.
    """
    frames, hop = stored.rest.shape[1:]
    means, widths = band_means(stored.edges), np.diff(stored.edges)
    basis, arrivals = cosine_basis(hop).astype(np.float32), begins + stored.lead
    powers, times = np.empty((len(chosen), frames, len(widths))), np.arange(signals.shape[1])
    for row, signal, arrival in zip(powers, signals, arrivals, strict=True):
        later = signal * np.interp((times - arrival) / rate, DIRECT, [0, 1]).astype(np.float32)
        row[:] = np.square(to_cosines(later.reshape(1, -1, hop), basis)[0], dtype=float) @ means
    since = np.arange(frames) + 1 - arrivals[:, None] / hop
    profile = _profile(powers / (powers.sum(1) @ widths + 1e-300)[:, None, None], since)
    usual, shares = map(np.asarray, cells_of(profile, since, np.float64(hop / rate)))

    bands = _log_ratio(powers.sum(1), usual.sum(1))
    octaves, pulse_octaves = octaves_in(stored)
    heard, implied = (
        shares.mT @ (x * widths @ octaves) for x in (powers, usual * np.exp(bands)[:, None])
    )
    cells = np.split(_log_ratio(heard, implied), [_EARLY], 1)

    pulses, width = stored.direct.pulses, stored.direct.pulses.shape[1]
    lags = _lags(rfft(pulses), width)
    early = direct_window(width, stored.lead, rate)
    beside = aligned(signals, begins, width) * lengths[:, None]
    own, left = (np.asarray(in_step(x, lags[chosen], early)) for x in (pulses[chosen], beside))
    # Nothing is drawn during the first half. In the second, the pulse fades out and the rest is
    # the same sound, with which a drawn one would not add up so.
    whole, alone, drawn = (np.abs(x) ** 2 @ pulse_octaves for x in (own + left, own, left))
    direct = np.hstack([whole[:, 0], np.maximum(whole - drawn, alone)[:, 1]])
    direct, facing = _log_ratio(direct, np.ones_like(direct)), None
    if stored.axes is not None:
        terms = facing_terms(stored.pairs.take(chosen), stored.axes[chosen], stored.swapped).numpy()
        centred = terms - terms.mean(0)
        facing = np.linalg.solve(centred.T @ centred + np.diag(_FACING), centred.T @ direct)
        direct -= terms @ facing
    return Energies(
        profile=profile,
        bands=_unbiased(gram, bands),
        cells=tuple(_unbiased(gram, x) for x in cells if x.size),
        direct=regress(gram, direct),
        lags=lags,
        facing=facing,
    )


def _profile(powers: np.ndarray, since: np.ndarray) -> np.ndarray:
    """[J + AHEAD, B]: the mean of `powers` [N, J, B] by whole hops `since` [N, J]."""
    times = np.arange(-AHEAD, powers.shape[1])
    places = (times - since[:, :1]).clip(0, powers.shape[1] - 1)[..., None]
    below, above = (
        np.take_along_axis(powers, f(places).astype(int), 1) for f in (np.floor, np.ceil)
    )
    held = times <= since[:, -1:]
    values = held[..., None] * (below + places % 1 * (above - below))
    return values.sum(0) / held.sum(0).clip(1)[:, None]


def _log_ratio(energies: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Of two arrays [N, ...]. Where nothing is usual, it is like that of the other pairs."""
    typical = (energies.mean(0) + 1e-150) / (usual.mean(0) + 1e-150)
    floor = _FLOOR * usual.mean(0) + 1e-150
    return np.log((energies + floor * typical) / (usual + floor))


def _unbiased(gram: np.ndarray, logs: np.ndarray) -> Regression:
    """For the mean energy and not the median: what varies by chance adds half of its variance."""
    found = regress(gram, logs.reshape(len(logs), -1))
    return found._replace(mean=found.mean + found.shares[-1] * found.scales / 2)


def _lags(spectra: np.ndarray, width: int) -> np.ndarray:
    """The samples [N] by which each pulse comes after their mean, once they are all in step."""
    fine, turns = 16, -2j * np.pi * np.arange(spectra.shape[1]) / width
    units = spectra / (np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300)
    reference, lags = units[np.abs(units @ units.mean(0).conj()).argmax()], np.zeros(0)
    for _ in range(2):
        peaks = irfft(units * reference.conj(), fine * width).argmax(1) / fine
        lags = (peaks + width / 2) % width - width / 2
        reference = np.mean(units * np.exp(-np.outer(lags, turns)), 0)
    return lags


def rest_powers(energies: Energies, covariances: Tensor, cells: Cells, octaves: Tensor) -> Tensor:
    """[n, J, B] at pairs with these `parts`. `octaves` [B, O] are the bands' `octave_shares`."""
    logs = tf.concat([values_at(x, covariances) for x in energies.cells], 1)
    logs = tf.reshape(logs, [tf.shape(logs)[0], -1, tf.shape(octaves)[1]])
    logs = cells.shares @ tf.einsum("nco,bo->ncb", logs, octaves)
    return cells.profile * tf.exp(logs + values_at(energies.bands, covariances)[:, None])
