"""The field of many distant point sources inside a ball, as a series of spherical waves.

For a source at t and a point u nearer to the origin, with h_n the outgoing Hankel function,

    exp(-ik|u - t|) / (4 pi |u - t|)
        = -ik / (4 pi)  sum over n of  (2n + 1) j_n(k|u|) h_n(k|t|)  sum over m of  Y_nm(u) Y_nm(t).

The sum over sources is thus taken once for all points. It is also taken once for all
frequencies: h_n is interpolated in distance, so each source hands its Y_nm to the nodes of the
spherical shell that holds it, and only the nodes ever meet a frequency.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import spherical_jn

CLEARANCE = 3.0  # the least distance of a source, in radii of the ball

_NODES = 24  # a shell; they interpolate over as many radians of phase to about -100 dB
_SHELLS = 16  # at a time
_MAX_DEGREE = 160  # far above this, single-precision harmonics underflow near the poles
_MAX_COEFFICIENTS = 1 << 25  # 512 MB
_BLOCK = 1 << 20  # numbers in a working array


def expanded_sum(
    wavenumbers: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """What `monopole_sum` gives, [N, F], for `points` [N, 3] around the origin.

    No source may be nearer to the origin than `CLEARANCE` times the farthest point.
    """
    radius = max(float(np.linalg.norm(points, axis=1).max()), 1e-6)
    degrees = _degrees(wavenumbers * radius)
    # Degree n matters from this frequency on. Below it h_n could overflow.
    firsts = np.searchsorted(degrees, np.arange(degrees[-1] + 1))
    coefficients = _coefficients(wavenumbers, firsts, positions, amplitudes)
    return _series(wavenumbers, firsts, coefficients, points, radius)


def expansion_cost(
    wavenumbers: np.ndarray, distances: np.ndarray, points: int, radius: float
) -> float:
    """Rough time of `expanded_sum` in nanoseconds, for sources at `distances` [J].

    It is infinite where the series would be too long to hold.
    """
    degrees = _degrees(wavenumbers * radius) + 1.0
    if degrees[-1] > _MAX_DEGREE or np.sum(degrees**2) > _MAX_COEFFICIENTS:
        return np.inf
    nodes = min(wavenumbers[-1] * distances.max(), _NODES * len(distances))
    angular = (len(distances) + points) * (300 + 2.5 * degrees[-1] ** 2)
    radial = (nodes + points) * np.sum(5 * degrees + 0.15 * degrees**2)
    return float(angular + radial + 2e4 * degrees[-1] * (20 + nodes / (_NODES * _SHELLS)))


def _degrees(phases: np.ndarray) -> np.ndarray:
    """Where to cut the series in a ball of k R = `phases` [F]. At low k it falls as 3^-n."""
    return np.maximum(np.ceil(phases + 3.5 * np.cbrt(phases)) + 3, 10).astype(int)


def _harmonics(vectors: np.ndarray, degree: int) -> np.ndarray:
    """Real spherical harmonics [(degree + 1)^2, N] in the directions of `vectors` [N, 3].

    Degree n fills the rows from n^2 on, as m = 0, cos 1, sin 1, cos 2, ... They are scaled so
    that the sum over m of Y_nm(u) Y_nm(t) is the Legendre polynomial of the angle's cosine.
    """
    x, y, z = vectors.T / np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
    height, ring = z.astype(np.float32), x + 1j * y
    table = np.empty(((degree + 1) ** 2, len(vectors)), np.float32)
    table[0] = 1
    sectoral = np.full(len(vectors), np.sqrt(2), complex)
    for n in range(1, degree + 1):
        m = (np.arange(1, 2 * n) // 2).astype(np.float32)[:, None]
        scale = 1 / np.sqrt(n**2 - m**2)
        rows = table[n**2 : (n + 1) ** 2]
        np.multiply(table[(n - 1) ** 2 : n**2], height, out=rows[:-2])
        rows[:-2] *= (2 * n - 1) * scale
        if n > 1:
            fall = (np.sqrt((n - 1) ** 2 - m**2) * scale)[:-2]
            rows[:-4] -= fall * table[(n - 2) ** 2 : (n - 1) ** 2]
        sectoral *= np.sqrt(1 - 0.5 / n) * ring
        rows[-2], rows[-1] = sectoral.real, sectoral.imag
    return table


def _interpolation(places: np.ndarray, nodes: int) -> np.ndarray:
    """Weights [N, nodes] that carry values at the Chebyshev nodes to `places` [N] in [-1, 1]."""
    analysis = chebvander(chebpts1(nodes), nodes - 1).T * (2 / nodes)
    analysis[0] /= 2
    return chebvander(places, nodes - 1) @ analysis


def _hankel(phases: np.ndarray, firsts: np.ndarray) -> Iterator[np.ndarray]:
    """h_n(`phases`[firsts[n]:]) for n = 0, 1, ..., as real and imaginary parts [F_n, 2, Q]."""
    inverse = 1 / phases[:, None]
    cosine, sine = np.cos(phases), np.sin(phases)
    previous = np.stack([cosine, -sine], axis=1) * inverse
    current = np.stack([sine, cosine], axis=1) * inverse
    for n, first in enumerate(firsts):
        active = slice(first - len(phases), None)
        previous, current = previous[active], current[active]
        yield current
        previous, current = current, (2 * n + 1) * inverse[active] * current - previous


def _shell_moments(
    edges: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distances [Q] of nodes, and the sums of a_j Y_nm(t_j) that fall to each [Q, (degree + 1)^2].

    The sources are sorted by distance and lie between the first and the last of `edges`.
    """
    distances = np.linalg.norm(positions, axis=1)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    shells = np.searchsorted(edges[1:-1], distances, side="right")
    places = (distances - middles[shells]) / halves[shells]
    moments = np.zeros((len(middles), _NODES, (degree + 1) ** 2))
    step = max(256, _BLOCK // (degree + 1) ** 2)
    for start in range(0, len(positions), step):
        some = slice(start, start + step)
        table = _harmonics(positions[some], degree)
        weights = (_interpolation(places[some], _NODES).T * amplitudes[some]).astype(np.float32)
        for shell, first, count in zip(
            *np.unique(shells[some], return_index=True, return_counts=True), strict=True
        ):
            moments[shell] += weights[:, first : first + count] @ table[:, first : first + count].T
    used = np.unique(shells)
    nodes = middles[used, None] + halves[used, None] * chebpts1(_NODES)
    return nodes.ravel(), moments[used].reshape(nodes.size, -1)


def _coefficients(
    wavenumbers: np.ndarray, firsts: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray
) -> list[np.ndarray]:
    """For each degree n, the sums over sources of a_j h_n(k|t_j|) Y_nm(t_j), [F_n, 2n + 1]."""
    distances = np.linalg.norm(positions, axis=1)
    outward = np.argsort(distances)
    distances = distances[outward]
    edges = [distances[0]]
    while edges[-1] <= distances[-1]:
        # Near the ball h_n falls as a high power of distance: a shell at most doubles it.
        edges.append(edges[-1] + min(_NODES / wavenumbers[-1], edges[-1]))
    sums = [np.zeros((len(wavenumbers) - first, 2, 2 * n + 1)) for n, first in enumerate(firsts)]
    for shell in range(0, len(edges) - 1, _SHELLS):
        group = np.array(edges[shell : shell + _SHELLS + 1])
        inside = outward[slice(*np.searchsorted(distances, group[[0, -1]]))]
        if len(inside) == 0:
            continue
        nodes, moments = _shell_moments(
            group, positions[inside], amplitudes[inside], len(firsts) - 1
        )
        for n, hankel in enumerate(_hankel(np.outer(wavenumbers, nodes), firsts)):
            product = hankel.reshape(-1, len(nodes)) @ moments[:, n**2 : (n + 1) ** 2]
            sums[n] += product.reshape(sums[n].shape)
    return [parts[:, 0] + 1j * parts[:, 1] for parts in sums]


def _series(
    wavenumbers: np.ndarray,
    firsts: np.ndarray,
    coefficients: list[np.ndarray],
    points: np.ndarray,
    radius: float,
) -> np.ndarray:
    """The series [N, F] at `points` [N, 3], with j_n interpolated between 0 and `radius`."""
    degree = len(firsts) - 1
    radii = radius * (1 + chebpts1(degree + 2)) / 2
    terms = []
    for n, first in enumerate(firsts):
        bessel = spherical_jn(n, np.outer(radii, wavenumbers[first:]))
        # A tiny j_n meets a huge h_n. Moving its scale across lets both fit single precision.
        peak = np.maximum(np.abs(bessel).max(axis=0), 1e-300)
        scaled = coefficients[n].T * (-1j * wavenumbers[first:] * (2 * n + 1) * peak / (4 * np.pi))
        bessel /= peak
        bessel[np.abs(bessel) < 1e-12] = 0  # subnormal numbers are slow
        parts = np.stack([scaled.real.T, scaled.imag.T]).astype(np.float32, order="C")
        terms.append((bessel.T.astype(np.float32), parts))

    field = np.empty((len(points), len(wavenumbers)), np.complex64)
    step = max(128, _BLOCK // max((degree + 1) ** 2, 4 * len(wavenumbers)))
    for start in range(0, len(points), step):
        some = points[start : start + step]
        table = _harmonics(some, degree)
        places = 2 * np.linalg.norm(some, axis=1) / radius - 1
        weights = _interpolation(places, len(radii)).T.astype(np.float32)
        total = np.zeros((2, len(wavenumbers), len(some)), np.float32)
        for n, (bessel, parts) in enumerate(terms):
            angular = parts @ table[n**2 : (n + 1) ** 2]
            angular *= bessel @ weights
            total[:, firsts[n] :] += angular
        field[start : start + step].real = total[0].T
        field[start : start + step].imag = total[1].T
    return field
