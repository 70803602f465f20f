"""Levels as a Gaussian process over both positions.

A level is a mean, a trend in distance, parts that vary smoothly with the source's place, the
receiver's and the direction between them, and a part that each pair has for itself. The columns of
one regression share the parts' variances, which come from the likelihood, and have their own scale.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, inv, solve_triangular

from krr_tf.acoustics.geometry import Pairs, radius
from krr_tf.fullband.record import NEAREST, Regression, Sample
from krr_tf.kernels.base import squared_distances
from krr_tf.runtime import Tensor, graph, tf

MOST_PAIRS = 1000  # in a sample
_LEARNED = 128  # pairs, from which the variances are learned
# Each moves the variances towards the optimum. From 5 to 50, the errors in a hall differ by 3%.
_UPDATES = 15
_PRIOR = 0.5  # values' worth of trust that all parts are alike, which keeps each above zero
_MEAN = 100.0  # the prior variance of the mean, which is as good as unknown
_SAME_PLACE = 0.01  # m, over which a pair's own part fades
_AT_ONCE = 512  # pairs


def sample_of(pairs: Pairs, gaps: np.ndarray) -> Sample:
    """For sides whose neighbours are `gaps` [2] apart."""
    logs = np.log(np.linalg.norm(pairs.receivers - pairs.sources, axis=1).clip(NEAREST))
    extents = np.maximum([radius(side) / 2 for side in pairs], gaps)
    return Sample(pairs, np.c_[gaps, extents], np.array([logs.mean(), logs.std() + 0.01]))


@graph
def parts(sample: Sample, pairs: Pairs) -> Tensor:
    """The covariance [P, n, N] of each part, between `pairs` and those of the `sample`."""

    def smooth(squares: Tensor, length: Tensor) -> Tensor:
        x = tf.sqrt(squares) / length
        return (1 + x) * tf.exp(-x)  # Matern's, of order 3/2

    (logs, ways), (known_logs, known_ways) = (_ways(sample, x) for x in (pairs, sample.pairs))
    apart = [squared_distances(*sides) for sides in zip(pairs, sample.pairs, strict=True)]
    near, far = ([smooth(apart[i], sample.lengths[i, j]) for i in (0, 1)] for j in (0, 1))
    device = [tf.exp(-9 * apart[i] / sample.lengths[i, 0] ** 2) for i in (0, 1)]
    direction = smooth(squared_distances(ways, known_ways), 0.5)
    return tf.stack(
        [
            logs * tf.transpose(known_logs) / sample.log_distance[1] ** 2,
            smooth(squared_distances(logs, known_logs), 0.5),
            direction,
            far[0] * far[1],
            near[0] * near[1],
            *near,
            *device,
            device[0] * direction,
            device[0] * near[1],
            tf.exp(-(apart[0] + apart[1]) / _SAME_PLACE**2),
        ]
    )


def _ways(sample: Sample, pairs: Pairs) -> tuple[Tensor, Tensor]:
    """The logarithm [n, 1] of each pair's distance, less the sample's mean, and its direction."""
    ways = pairs.receivers - pairs.sources
    lengths = tf.maximum(tf.norm(ways, axis=1, keepdims=True), NEAREST)
    return tf.math.log(lengths) - sample.log_distance[0], ways / lengths


def gram_of(sample: Sample) -> np.ndarray:
    """The `parts` [P, N, N] among its pairs.

    Two at one place differ all the same, as coincident cardioids do: by their own part once more.
    """
    gram = np.array(parts(sample, sample.pairs))
    gram[-1] += np.diag(np.max(gram[-1] - np.eye(gram.shape[1]), 1))
    return gram


def _covariance(shares: np.ndarray, gram: np.ndarray) -> np.ndarray:
    return np.tensordot(shares, gram, 1) + _MEAN + 1e-6 * np.eye(gram.shape[1])


def regress(gram: np.ndarray, values: np.ndarray) -> Regression:
    """Of `values` [N, K] at a sample with these `parts` [P, N, N]."""
    mean, count = values.mean(0), len(values)
    values = values - mean
    some = np.random.default_rng(0).permutation(count)[:_LEARNED]
    shares = _shares(gram[:, some[:, None], some], values[some])
    weights = cho_solve(cho_factor(_covariance(shares, gram), check_finite=False), values)
    # The variance of Student's t, as each scale comes from these few values.
    scales = np.sum(weights * values, 0) / max(count - 3, 1)
    return Regression(shares, mean, weights, scales)


def _shares(gram: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[P]. Each is multiplied by the energy that is seen along its part, over the expected one."""
    shares, flat = np.full(len(gram), 1 / len(gram)), gram.reshape(len(gram), -1)
    values = values[:, np.ptp(values, axis=0) > 0]
    for _ in range(_UPDATES):
        inverse = np.linalg.inv(_covariance(shares, gram))
        dual = inverse @ values
        scales = np.sum(dual * values, 0) / max(len(values) - 1, 1)
        seen = shares * (flat @ (dual / scales @ dual.T).ravel())
        expected = shares * (flat @ inverse.ravel()) * values.shape[1]
        shares *= (seen + _PRIOR) / (expected + _PRIOR * shares * len(gram))
        shares /= shares.sum()
    return shares


def values_at(regression: Regression, covariances: Tensor) -> Tensor:
    """[n, K], at pairs with these `parts` [P, n, N]."""
    kernel = tf.tensordot(regression.shares, covariances, 1) + _MEAN
    return regression.mean + kernel @ regression.weights


def predicted(
    sample: Sample, regressions: list[Regression], pairs: Pairs
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each, the values [n, K] at `pairs` and their standard deviations."""
    gram, found = gram_of(sample), list[list[np.ndarray]]()
    roots = [np.linalg.cholesky(_covariance(x.shares, gram)) for x in regressions]
    for start in range(0, len(pairs.sources), _AT_ONCE):
        some = pairs.take(np.arange(len(pairs.sources))[start : start + _AT_ONCE])
        covariances = parts(sample, some)
        distances = np.linalg.norm(some.receivers - some.sources, axis=1).clip(NEAREST)
        trend = ((np.log(distances) - sample.log_distance[0]) / sample.log_distance[1]) ** 2
        found.append([])
        for own, root in zip(regressions, roots, strict=True):
            kernel = np.tensordot(own.shares, covariances, 1) + _MEAN
            known = np.sum(solve_triangular(root, kernel.T, lower=True, check_finite=False) ** 2, 0)
            variance = (_MEAN + 1 + own.shares[0] * (trend - 1) - known).clip(0)
            deviations = np.sqrt(np.outer(variance, own.scales))
            found[-1].append(np.stack([own.mean + kernel @ own.weights, deviations]))
    return [tuple(np.concatenate(pieces, 1)) for pieces in zip(*found, strict=True)]


def covariance_left(
    sample: Sample, regressions: list[Regression], pairs: Pairs
) -> list[np.ndarray]:
    """For each, the posterior covariance [n, n] of `pairs`, without the part that is their own."""
    gram, across = gram_of(sample), parts(sample, pairs)
    among, found = parts(sample._replace(pairs=pairs), pairs), []
    for shares, *_ in regressions:
        kernel = np.tensordot(shares, across, 1) + _MEAN
        prior = np.tensordot(shares[:-1], among[:-1], 1) + _MEAN
        found.append(prior - kernel @ np.linalg.solve(_covariance(shares, gram), kernel.T))
    return found


def left_out(gram: np.ndarray, regression: Regression, folds: list[np.ndarray]) -> np.ndarray:
    """Measured less predicted values [N, K], with the pairs of each fold unseen."""
    inverse = inv(_covariance(regression.shares, gram), check_finite=False)
    errors = np.empty_like(regression.weights)
    for fold in folds:
        errors[fold] = np.linalg.solve(inverse[np.ix_(fold, fold)], regression.weights[fold])
    return errors
