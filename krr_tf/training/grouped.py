"""The two numbers of the grouped kernel, lambda and each loudspeaker's own share, by likelihood.

On a whole grid the kernel is diagonal in the eigenvectors of its two factors, whatever they are.
"""

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.groups import members
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.channels import are_plain, some_of, with_channels
from krr_tf.kernels.reciprocity import operator
from krr_tf.kernels.uniform import Uniform
from krr_tf.runtime import Tensor, by_parts, graph, merged, tf
from krr_tf.settings import PAPER_REG
from krr_tf.solvers.components import reduce
from krr_tf.solvers.gaussian import loss_of_products
from krr_tf.solvers.primitives import eigh
from krr_tf.solvers.systems import inner
from krr_tf.training.constraints import REG_RANGE
from krr_tf.training.directivity import EVIDENCE
from krr_tf.training.objectives import Examples

# Noise shows only along eigenvectors with less than this share of the mean power. Where there are
# none, any measurements are a wave field, and all small lambdas give the same estimate.
_WEAK = 0.1
OWN = np.r_[0, np.geomspace(1e-5, 1, 8)]


def likeliest(
    kernel: Kernel, examples: Examples, reg: float | None, unlike: bool
) -> tuple[float, float]:
    """The own share, if the loudspeakers may be `unlike`, and lambda, unless `reg` gives it."""
    own, regs = (
        OWN[: None if unlike else 1],
        np.array([reg]) if reg else np.geomspace(*REG_RANGE, 37),
    )
    losses = np.zeros((len(own), len(regs)))
    masks = np.unique(examples.measured, axis=0, return_inverse=True)[1].ravel()
    for some in map(examples.take, members(masks)):
        each, telling = losses_of(kernel, some, own, regs)
        losses += np.tensordot(telling, each, 1)
    if not losses.any():
        return 0.0, reg or PAPER_REG
    losses[0] -= EVIDENCE
    row, column = np.unravel_index(losses.argmin(), losses.shape)
    return float(own[row]), float(regs[column])


def shows_noise(examples: Examples) -> bool:
    """Whether a diffuse field leaves any room for it to be told apart."""
    return bool(losses_of(Uniform(), examples, OWN[:1], np.ones(1))[1].any())


def losses_of(
    kernel: Kernel, examples: Examples, own: np.ndarray, regs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[B, O, R], on the part of the grid that has no gap; and whether [B] noise can show there."""
    kept = _whole_part(examples.measured.all(0))
    fields = np.stack([examples.directs, examples.values], 1)[..., kept[0], :][..., kept[1]]
    sources, receivers = (x and some_of(x, y) for x, y in zip(examples.channels, kept, strict=True))
    grid = with_channels(Grid(*examples.grid).take(*kept), (sources, receivers))
    return _losses(kernel, examples.wavenumbers, grid, fields, examples.noise, own, regs)


@graph
def _losses(
    kernel: Kernel, k: Tensor, grid: Grid, fields: Tensor, noise: Tensor, own: Tensor, regs: Tensor
) -> tuple[Tensor, Tensor]:
    """For the direct paths and the values `fields` [B, 2, L, M]."""
    sources, receivers = operator(kernel, k, grid).straight[0][:2]
    (a, u), (b, v) = map(eigh, (sources, receivers))
    x = merged(reduce((u, v), fields), 2)
    powers = merged(
        (a[:, None] * (1 - own[:, None]) + own[:, None])[..., None] * b[:, None, None], 2
    )
    powers = merged(0.5 * powers[:, :, None] + (regs + noise[:, None])[:, None, :, None], 1)
    pairs = tf.linalg.matrix_transpose(merged(tf.math.conj(x)[:, :, None] * x[:, None], 1))
    whole = tf.reshape(by_parts(lambda y: 1 / powers @ y, pairs, 2), [tf.size(k), -1, 2, 2])
    precisions = 1 - tf.sign(inner(fields[:, :1], fields[:, :1]))[:, None]
    losses = loss_of_products(whole, precisions, tf.cast(tf.shape(x)[2], tf.float64))
    losses += tf.reduce_sum(tf.math.log(powers), 2)
    if not are_plain(grid.receivers):  # that a channel counts for little shows no noise
        sizes = tf.cast(tf.math.rsqrt(tf.abs(tf.linalg.diag_part(receivers))), receivers.dtype)
        b = eigh(receivers * sizes[:, None] * sizes[..., None])[0]
    telling = tf.cast(a[:, -1] * b[:, -1] <= _WEAK, tf.float64)
    return tf.reshape(losses, [tf.size(k), tf.size(own), -1]), telling


def _whole_part(measured: np.ndarray) -> list[np.ndarray]:
    """Rows and columns with no pair missing: those that miss the largest share go first."""
    kept = [np.arange(count) for count in measured.shape]
    while not (part := measured[np.ix_(*kept)]).all():
        shares = part.mean(1), part.mean(0)
        side = int(shares[1].min() < shares[0].min())
        kept[side] = np.delete(kept[side], shares[side].argmin())
    return kept
