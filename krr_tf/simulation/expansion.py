"""The field of many distant point sources inside a ball, as a series of spherical waves.

For a source at t and a point u nearer to the origin, with h_n the outgoing Hankel function,

    exp(-ik|u - t|) / (4 pi |u - t|)
        = -ik / (4 pi)  sum over n of  (2n + 1) j_n(k|u|) h_n(k|t|)  sum over m of  Y_nm(u) Y_nm(t).

The sum over sources is thus taken once for all points. It is also taken once for all
frequencies: h_n is interpolated in distance, so each source hands its Y_nm to the nodes of the
spherical shell that holds it, and only the nodes ever meet a frequency.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import spherical_jn

CLEARANCE = 3.0  # the least distance of a source, in radii of the ball

_NODES = 24  # a shell; they interpolate over as many radians of phase to about -100 dB
_SHELLS = 16  # at a time
_BAND = 64  # frequencies at a time, for the processor's cache
_MAX_DEGREE = 160  # far above this, single-precision harmonics underflow near the poles
_MAX_COEFFICIENTS = 1 << 25  # 512 MB
_BLOCK = 1 << 20  # numbers in a working array


class _Band(NamedTuple):
    """Neighbouring frequencies whose series are cut at the same degree."""

    wavenumbers: np.ndarray  # [B], rising
    degree: int


def expanded_sum(
    wavenumbers: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """What `monopole_sum` gives, [N, F], for `points` [N, 3] around the origin.

    No source may be nearer to the origin than `CLEARANCE` times the farthest point.
    """
    radius = max(float(np.linalg.norm(points, axis=1).max()), 1e-6)
    degrees = _degrees(wavenumbers * radius)
    # A band's series has only the degree that it needs: beyond that, h_n could overflow.
    starts = np.union1d(np.unique(degrees, return_index=True)[1], np.arange(0, len(degrees), _BAND))
    bands = [
        _Band(some, int(degree))
        for some, degree in zip(np.split(wavenumbers, starts[1:]), degrees[starts], strict=True)
    ]
    return _series(bands, _coefficients(bands, positions, amplitudes), points, radius)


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
    radial = (nodes + points) * np.sum(4 * degrees + 0.1 * degrees**2)
    calls = np.sum(np.unique(degrees)) * (5 + nodes / (_NODES * _SHELLS))
    return float(angular + radial + 500 * np.sum(degrees**2) + 2e4 * calls)


def _degrees(phases: np.ndarray) -> np.ndarray:
    """Where to cut the series in a ball of k R = `phases` [F]. At low k it falls as 3^-n."""
    return np.maximum(np.ceil(phases + 3.5 * np.cbrt(phases)) + 3, 10).astype(int)


def _rows(n: int) -> slice:
    """Where the 2n + 1 harmonics of degree n stand among all."""
    return slice(n**2, (n + 1) ** 2)


def _harmonics(vectors: np.ndarray, degree: int) -> np.ndarray:
    """Real spherical harmonics [(degree + 1)^2, N] in the directions of `vectors` [N, 3].

    Within a degree the order is m = 0, cos 1, sin 1, cos 2, ... They are scaled so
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
        rows = table[_rows(n)]
        np.multiply(table[_rows(n - 1)], height, out=rows[:-2])
        rows[:-2] *= (2 * n - 1) * scale
        if n > 1:
            fall = (np.sqrt((n - 1) ** 2 - m**2) * scale)[:-2]
            rows[:-4] -= fall * table[_rows(n - 2)]
        sectoral *= np.sqrt(1 - 0.5 / n) * ring
        rows[-2], rows[-1] = sectoral.real, sectoral.imag
    return table


def _to_chebyshev(nodes: int) -> np.ndarray:
    """The matrix [nodes, nodes] from values at the Chebyshev nodes to series coefficients."""
    matrix = chebvander(chebpts1(nodes), nodes - 1).T * (2 / nodes)
    matrix[0] /= 2
    return matrix


def _hankel(phases: np.ndarray, degree: int) -> Iterator[np.ndarray]:
    """h_n(`phases` [B, Q]) for n up to `degree`, as real and imaginary parts [2, B, Q]."""
    inverse = 1 / phases
    cosine, sine = np.cos(phases) * inverse, np.sin(phases) * inverse
    previous, current = np.stack([cosine, -sine]), np.stack([sine, cosine])
    for n in range(degree + 1):
        yield current
        following = current * ((2 * n + 1) * inverse)
        following -= previous
        previous, current = current, following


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
        weights = chebvander(places[some], _NODES - 1) @ _to_chebyshev(_NODES)
        weights = (weights.T * amplitudes[some]).astype(np.float32)
        for shell, first, count in zip(
            *np.unique(shells[some], return_index=True, return_counts=True), strict=True
        ):
            moments[shell] += weights[:, first : first + count] @ table[:, first : first + count].T
    used = np.unique(shells)
    nodes = middles[used, None] + halves[used, None] * chebpts1(_NODES)
    return nodes.ravel(), moments[used].reshape(nodes.size, -1)


def _coefficients(
    bands: list[_Band], positions: np.ndarray, amplitudes: np.ndarray
) -> list[np.ndarray]:
    """For each band, the sums of a_j h_n(k|t_j|) Y_nm(t_j) in two parts [2, B, (degree + 1)^2]."""
    distances = np.linalg.norm(positions, axis=1)
    outward = np.argsort(distances)
    distances = distances[outward]
    edges = [distances[0]]
    while edges[-1] <= distances[-1]:
        # Near the ball h_n falls as a high power of distance: a shell at most doubles it.
        edges.append(edges[-1] + min(_NODES / bands[-1].wavenumbers[-1], edges[-1]))
    sums = [np.zeros((2, len(wavenumbers), (degree + 1) ** 2)) for wavenumbers, degree in bands]
    for shell in range(0, len(edges) - 1, _SHELLS):
        group = np.array(edges[shell : shell + _SHELLS + 1])
        inside = outward[slice(*np.searchsorted(distances, group[[0, -1]]))]
        if len(inside) == 0:
            continue
        nodes, moments = _shell_moments(
            group, positions[inside], amplitudes[inside], bands[-1].degree
        )
        for (wavenumbers, degree), total in zip(bands, sums, strict=True):
            for n, hankel in enumerate(_hankel(np.outer(wavenumbers, nodes), degree)):
                total[..., _rows(n)] += hankel @ moments[:, _rows(n)]
    return sums


def _terms(band: _Band, sums: np.ndarray, radius: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each degree, the radial factor [B, degree + 2] and the angular one [2, B, 2n + 1].

    The first is a Chebyshev series from the centre to `radius`; the second weighs the harmonics.
    """
    wavenumbers, nodes = band.wavenumbers[:, None], band.degree + 2
    phases, to_series = wavenumbers * radius * (1 + chebpts1(nodes)) / 2, _to_chebyshev(nodes).T
    times_minus_i = np.stack([sums[1], -sums[0]])
    terms = []
    for n in range(band.degree + 1):
        bessel = spherical_jn(n, phases)
        # A tiny j_n meets a huge h_n. Moving its scale across lets both fit single precision.
        peak = np.maximum(np.abs(bessel).max(axis=1, keepdims=True), 1e-300)
        angular = times_minus_i[..., _rows(n)] * (wavenumbers * (2 * n + 1) * peak / (4 * np.pi))
        terms.append(((bessel / peak @ to_series).astype(np.float32), angular.astype(np.float32)))
    return terms


def _series(
    bands: list[_Band], sums: list[np.ndarray], points: np.ndarray, radius: float
) -> np.ndarray:
    """The series [N, F] at `points` [N, 3], which lie within `radius` of the origin."""
    terms = [_terms(band, part, radius) for band, part in zip(bands, sums, strict=True)]
    degree = bands[-1].degree
    field = np.empty((len(points), sum(len(band.wavenumbers) for band in bands)), np.complex64)
    step = int(np.clip(_BLOCK // (degree + 1) ** 2, 256, 1024))
    for start in range(0, len(points), step):
        some = slice(start, start + step)
        table = _harmonics(points[some], degree)
        places = 2 * np.linalg.norm(points[some], axis=1) / radius - 1
        polynomials = chebvander(places, degree + 1).T.astype(np.float32)
        totals = []
        for factors in terms:
            total = np.zeros((2, len(factors[0][0]), len(places)), np.float32)
            for n, (radial, angular) in enumerate(factors):
                term = angular @ table[_rows(n)]
                term *= radial @ polynomials[: radial.shape[1]]
                total += term
            totals.append(total)
        field[some].real, field[some].imag = np.concatenate(totals, axis=1).transpose(0, 2, 1)
    return field
