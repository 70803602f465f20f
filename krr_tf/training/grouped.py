"""The two numbers of the grouped kernel, lambda and each loudspeaker's own share, by likelihood.

On a whole grid the kernel is diagonal in the eigenvectors of its two factors, whatever they are.
"""

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.settings import PAPER_REG
from krr_tf.solvers.systems import TINY
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.directivity import EVIDENCE
from krr_tf.training.objectives import Examples

# Noise shows only along eigenvectors with less than this share of the mean power. Where there are
# none, any measurements are a wave field, and all small lambdas give the same estimate.
_WEAK = 0.1
_OWN = np.r_[0, np.geomspace(1e-5, 1, 8)]


def likeliest(
    kernel: Kernel, examples: Examples, reg: float | None, unlike: bool
) -> tuple[float, float]:
    """The own share, if the loudspeakers may be `unlike`, and lambda, unless `reg` gives it."""
    own = _OWN[: None if unlike else 1, None, None]
    regs = np.array([reg] if reg else np.geomspace(*REG_RANGE, 37))[:, None]
    losses = np.zeros((len(own), len(regs)))
    for measured, k, values, direct, noise in zip(*examples[1:], strict=True):
        rows, columns = _whole_part(measured)
        (block,) = gram_operator(
            kernel, float(k), Grid(*examples.grid).take(rows, columns)
        ).straight
        (a, u), (b, v) = map(np.linalg.eigh, block)
        y, g = ((u.T @ x[np.ix_(rows, columns)] @ v).ravel() for x in (values, direct))
        if a[0] * b[0] > _WEAK:
            continue
        powers = ((a.clip(0)[:, None] * (1 - own) + own) * b.clip(0)).reshape(len(own), 1, -1)
        inverse = 1 / (0.5 * powers + regs + noise)
        energy, precision = inverse @ np.abs(y) ** 2, inverse @ np.abs(g) ** 2 + (not g.any())
        mixed = g.conj() * y
        energy -= ((inverse @ mixed.real) ** 2 + (inverse @ mixed.imag) ** 2) / precision
        losses += (len(y) - g.any()) * np.log(energy.clip(0) + TINY) + np.log(precision)
        losses -= np.log(inverse).sum(2)
    if not losses.any():
        return 0.0, reg or PAPER_REG
    losses[0] -= EVIDENCE
    row, column = np.unravel_index(losses.argmin(), losses.shape)
    return float(own[row].item()), float(regs[column].item())


def _whole_part(measured: np.ndarray) -> list[np.ndarray]:
    """Rows and columns with no pair missing: those that miss the largest share go first."""
    kept = [np.arange(count) for count in measured.shape]
    while not (part := measured[np.ix_(*kept)]).all():
        shares = part.mean(1), part.mean(0)
        side = int(shares[1].min() < shares[0].min())
        kept[side] = np.delete(kept[side], shares[side].argmin())
    return kept
