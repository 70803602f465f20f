"""The regressions of a `FullBand`, from the responses that it holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.cosines import cosine_basis
from krr_tf.fullband.energies import energies_of
from krr_tf.fullband.pulses import subtract
from krr_tf.fullband.record import NEAREST, FullBand, Levels
from krr_tf.fullband.regression import MOST_PAIRS, gram_of, sample_of
from krr_tf.fullband.room import room_of


def with_levels(stored: FullBand, rate: float, speed: float) -> FullBand:
    chosen = spread(np.hstack(stored.pairs), MOST_PAIRS)
    sample = sample_of(stored.pairs.take(chosen), stored.gaps)
    gram, signals = gram_of(sample), _rest(stored, chosen)
    paths = list(paths_of(stored, chosen, rate, speed))
    energies = energies_of(stored, chosen, gram, signals, paths[0][1], 1 / paths[0][2], rate)
    for pulses, begins, gains, _ in paths:
        subtract(signals, pulses, begins, -gains)
    return stored._replace(levels=Levels(sample, energies, room_of(sample, gram, signals, rate)))


def paths_of(
    stored: FullBand, chosen: np.ndarray, rate: float, speed: float
) -> Iterator[tuple[np.ndarray, ...]]:
    """The direct sound and then each reflection, at the n `chosen` pairs.

    Each is its pulse, the sample [n] of the rest at which that begins, its gains [n], and the
    directions [n, 3] from which it comes.
    """
    (sources, receivers), direct = stored.pairs.take(chosen), stored.direct
    sources = sources + direct.shift[chosen]

    def path(pulses: np.ndarray, images: np.ndarray, delays: Any, heard: Any) -> tuple[Any, ...]:
        lengths = np.linalg.norm(ways := images - receivers, axis=1).clip(NEAREST)
        begins = (delays + lengths / speed) * rate - stored.lead - stored.start
        return pulses, begins, heard / lengths, ways / lengths[:, None]

    yield path(direct.pulses[chosen], sources, direct.delay[chosen], 1)
    for number, (turn, shift, delay, owner, pulse) in enumerate(
        zip(*stored.reflections, strict=True)
    ):
        late = 0 if stored.lags is None else stored.lags[chosen, number]
        heard = (stored.owners[chosen] == owner) | (owner < 0)
        yield path(pulse, sources @ turn.T + shift, delay + late, heard)


def _rest(stored: FullBand, chosen: np.ndarray) -> np.ndarray:
    """As signals [n, (J + 1) H]."""
    frames, hop = stored.rest.shape[1:]
    blocks = np.zeros((len(chosen), frames + 1, hop), np.float32)
    first, second = cosine_basis(hop).astype(np.float32).mT
    for block, row in zip(blocks, chosen, strict=True):
        block[:-1] = stored.rest[row] @ first
        block[1:] += stored.rest[row] @ second
    return blocks.reshape(len(chosen), -1)
