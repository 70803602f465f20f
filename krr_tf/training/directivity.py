"""How much directivity the direct path shows: the prior variance of its quadrupoles."""

from collections.abc import Sequence

import numpy as np

from krr_tf.posterior.direct import direct_mean
from krr_tf.posterior.prior import Part
from krr_tf.runtime import Tensor, device_graph, graph, tf
from krr_tf.solvers.gaussian import combined, least_squares, loss_of_products, products
from krr_tf.solvers.systems import System, solve
from krr_tf.training.objectives import Examples

EVIDENCE = 8.0  # the gain in log likelihood from which a further parameter is worth judging
_VARIANCES = np.r_[1e-30, np.geomspace(1e-4, 1e4, 49)]  # over that of the kernel; the first is none


def remove(examples: Examples, parts: Sequence[Part]) -> tuple[float, Examples]:
    """The most likely variance, and `examples` less the quadrupoles that it implies.

    The `parts` have one system for each frequency, in order.
    """
    if examples.channels[0]:  # the loudspeaker's own pattern says more
        return 0.0, examples
    mean, _ = direct_mean(None, examples.wavenumbers, examples.heard, examples.measured, 1.0)
    fields = tf.concat([mean.fields, examples.values[:, None]], 1)
    whole = tf.concat([products_under(x.system, fields, x.subbands) for x in parts], 0)
    best, values = _likeliest(whole, fields, examples.measured.sum((1, 2), float))
    return (float(_VARIANCES[best]), examples._replace(values=values)) if best else (0.0, examples)


@device_graph
def products_under(system: System, fields: Tensor, owners: Tensor) -> Tensor:
    """u* inv(C) v [S, P, P] among the `fields` [B, P, L, M] of each system's frequency."""
    own = tf.gather(fields, owners)
    return products(own, solve(system, own))


@graph
def _likeliest(whole: Tensor, fields: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    precisions = tf.constant(np.outer(1 / _VARIANCES, [0, 1, 1, 1, 1, 1])[:, None])
    losses = tf.reduce_sum(loss_of_products(whole, precisions, counts), 1)
    best = tf.argmin(losses - EVIDENCE * np.eye(len(_VARIANCES))[0])
    root, shown = least_squares(whole[:, :-1, :-1], whole[:, :-1, -1:], precisions[best])
    amounts = tf.linalg.matrix_transpose(tf.linalg.triangular_solve(root, shown, adjoint=True))
    return best, fields[:, -1] - combined(amounts[..., 1:], fields[:, 1:-1])[:, 0]
