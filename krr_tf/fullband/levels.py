"""The regressions of a `FullBand`, from the responses that it holds."""

import numpy as np

from krr_tf.acoustics.subsets import spread
from krr_tf.fullband.cosines import cosine_basis
from krr_tf.fullband.energies import energies_of
from krr_tf.fullband.pulses import subtract
from krr_tf.fullband.record import NEAREST, FullBand, Levels
from krr_tf.fullband.regression import MOST_PAIRS, parts, sample_of
from krr_tf.fullband.room import room_of


def with_levels(stored: FullBand, rate: float, speed: float) -> FullBand:
    chosen, direct = spread(np.hstack(stored.pairs), MOST_PAIRS), stored.direct
    sample = sample_of(stored.pairs.take(chosen), stored.gaps)
    gram, sources = parts(sample, sample.pairs), sample.pairs.sources + direct.shift[chosen]

    def path(images: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample [n] of `signals` at which its pulse begins, and its length in m."""
        lengths = np.linalg.norm(images - sample.pairs.receivers, axis=1).clip(NEAREST)
        return (delays + lengths / speed) * rate - stored.lead - stored.start, lengths

    signals, (begins, lengths) = _rest(stored, chosen), path(sources, direct.delay[chosen])
    energies = energies_of(stored, chosen, gram, signals, begins, lengths, rate)

    subtract(signals, direct.pulses[chosen], begins, -1 / lengths)
    for turn, shift, delay, owner, pulse in zip(*stored.reflections, strict=True):
        heard = (stored.owners[chosen] == owner) | (owner < 0)
        begins, lengths = path(sources @ turn.T + shift, delay)
        subtract(signals, pulse, begins, -1.0 * heard / lengths)
    return stored._replace(levels=Levels(sample, energies, room_of(sample, gram, signals, rate)))


def _rest(stored: FullBand, chosen: np.ndarray) -> np.ndarray:
    """As signals [n, (J + 1) H]."""
    frames, hop = stored.rest.shape[1:]
    blocks = np.zeros((len(chosen), frames + 1, hop), np.float32)
    first, second = cosine_basis(hop).astype(np.float32).mT
    for block, row in zip(blocks, chosen, strict=True):
        block[:-1] = stored.rest[row] @ first
        block[1:] += stored.rest[row] @ second
    return blocks.reshape(len(chosen), -1)
