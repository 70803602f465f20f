"""Well-spread points on the unit sphere."""

from functools import cache

import numpy as np
import scipy
from numpy.polynomial import Legendre

from krr_tf.acoustics.geometry import unit
from krr_tf.errors import KrrError

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # radians


def spiral(count: int) -> np.ndarray:
    """`count` unit vectors [count, 3] on a Fibonacci spiral, each in an equal share of area."""
    index = np.arange(count)
    height = 1 - (2 * index + 1) / count
    ring = np.sqrt(1 - height**2) * np.exp(1j * GOLDEN_ANGLE * index)
    return np.stack([ring.real, ring.imag, height], axis=1)


@cache
def t_design(t: int) -> np.ndarray:
    """A well-conditioned spherical t-design: (t + 1)^2 unit vectors [(t + 1)^2, 3], read-only.

    The mean over the points of any polynomial of degree up to t is its mean over the sphere.
    The first point is the north pole.
    """
    if t < 0:
        raise KrrError(f"a spherical design has a degree of 0 or more, not {t}")
    points = np.array([[0.0, 0.0, 1.0]])
    if t > 0:
        # The reproducing kernel of the polynomials of degree up to t, as a function of x . y.
        kernel = Legendre(2 * np.arange(t + 1) + 1)
        points = _upright(_nearest_design(_extremal_points((t + 1) ** 2, kernel), kernel))
    points.flags.writeable = False
    return points


def _extremal_points(count: int, kernel: Legendre) -> np.ndarray:
    """Points [count, 3] at a maximum of the determinant of the kernel's Gram matrix."""
    slope = kernel.deriv()

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        vectors = flat.reshape(count, 3)
        points = unit(vectors)
        cosines = points @ points.T
        # The ridge keeps the first steps finite: a spiral's Gram matrix is nearly singular.
        gram = kernel(cosines) + 1e-3 * count * np.eye(count)
        pull = 2 * (np.linalg.inv(gram) * slope(cosines)) @ points
        pull -= points * np.sum(pull * points, axis=1, keepdims=True)
        pull /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return -np.linalg.slogdet(gram)[1], -pull.ravel()

    # The spiral has a twofold symmetry that gradient steps would never leave.
    start = spiral(count) + 0.1 / count * np.cos(np.arange(3 * count) ** 2).reshape(count, 3)
    result = scipy.optimize.minimize(
        loss, start.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-12}
    )
    return unit(result.x.reshape(count, 3))


def _nearest_design(points: np.ndarray, kernel: Legendre) -> np.ndarray:
    """Newton steps of least length towards a Gram matrix whose rows all have the same sum.

    Where that matrix is regular, this is equivalent to the design equations.
    """
    count, slope = len(points), kernel.deriv()
    for _ in range(50):
        cosines = points @ points.T
        residual = kernel(cosines).mean(axis=1)
        residual -= residual.mean()
        if np.abs(residual).max() < 1e-14 * count:
            return points
        # [i, j]: the gradient of kernel(x_i . x_j) along the sphere at x_j.
        jacobian = slope(cosines)[..., None] * (points[:, None] - cosines[..., None] * points)
        jacobian[np.diag_indices(count)] += jacobian.sum(axis=0)
        jacobian -= jacobian.mean(axis=0)
        step = np.linalg.lstsq(jacobian.reshape(count, -1) / count, -residual, rcond=1e-9)[0]
        points = unit(points + step.reshape(count, 3))
    raise KrrError(f"no spherical design of degree {kernel.degree()} was found")


def _upright(points: np.ndarray) -> np.ndarray:
    """`points` turned so that the first is the north pole and another has no azimuth."""
    north = points[0]
    side = unit(np.cross(north, points[np.argmax(np.abs(points @ north) < 0.9)]))
    return points @ np.stack([np.cross(side, north), side, north], axis=1)
