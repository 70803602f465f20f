"""Where to measure next."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from krr_tf.acoustics.geometry import Grid, Layout, all_pairs, shape_of, span
from krr_tf.acoustics.groups import sample_zones
from krr_tf.acoustics.subsets import evenly, spread
from krr_tf.errors import KrrError
from krr_tf.fullband.regression import covariance_left
from krr_tf.kernels.reciprocity import kernel_rows
from krr_tf.measurements.frequencies import in_band
from krr_tf.model.deviation import stationary_parts
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.record import Model, Place
from krr_tf.model.room import levels_of
from krr_tf.model.usable import has_fixed_sources, is_room_wide
from krr_tf.posterior.prior import Part, Prior
from krr_tf.runtime import graph, on_device
from krr_tf.settings import check_choice
from krr_tf.solvers.systems import solve
from krr_tf.system import memory

_FREQUENCIES = 5  # spread over the band
_CANDIDATES, _PARTNERS, _TARGETS = 96, 20, (8, 64)
_solve = graph(solve)


def suggest(
    model: Model,
    count: int,
    *,
    role: str = "receivers",
    band: tuple[float, float] | None = None,
    seed: int = 0,
    device: str = "auto",
) -> np.ndarray:
    """`count` new positions [count, 3] for `role`, "sources" or "receivers", the best first.

    Each is taken to be measured against the whole of the other array. They are chosen one at a
    time, from random candidates within the zones of the measured positions, to lower most the
    expected NMSE in dB between the regions, averaged over `band`, in Hz. For a room-wide set and no
    `band`, they lower most the uncertainty of the room parameters.

    Where to put two more microphones:

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> krr_tf.suggest(model, 2, role="receivers").shape  # x, y and z of each
    (2, 3)
    """
    check_choice("role", role, ("sources", "receivers"))
    if count != int(count) or not 1 <= count <= _CANDIDATES // 2:
        raise KrrError(
            f"--count must be 1 to {_CANDIDATES // 2}. Measure those, fit, and ask again."
        )
    indices = in_band(band or (0, np.inf), model.frequencies, "The model")
    if not len(indices := indices[model.frequencies[indices] > 0]):
        raise KrrError("At 0 Hz every position is as good as any other. Give a higher --band.")
    subbands = evenly(np.unique(model.nearest_subbands()[indices]), _FREQUENCIES)
    # By reciprocity a new source is a new receiver of the swapped grid.
    room_wide = band is None and is_room_wide(model)
    grid = model.solved_on.grid if model.rig and not room_wide else model.grid
    other, own = grid if role == "receivers" else grid.swapped()
    if not len(span(own)) or (role == "sources" and not model.sources_known):
        raise KrrError(f"The model's {role} span no known region in which to suggest positions.")

    repeat_doubts(model)
    rng = np.random.default_rng(seed)
    pool = sample_zones(own, 20 * _CANDIDATES, rng)
    if model.walls is not None:
        pool = pool.clip(*model.walls.T)
    candidates = Grid(other[spread(other, _PARTNERS)], pool[spread(pool, _CANDIDATES)])
    targets = Grid(*map(sample_zones, (other, own), _TARGETS, (rng, rng)))
    fixed = role == "receivers" and (not model.sources_known or has_fixed_sources(model))
    if fixed:
        targets = targets._replace(sources=other[spread(other, _TARGETS[0])])
    if room_wide:
        return _for_parameters(model, other, candidates.receivers, targets.receivers, role, count)
    pairs = len(candidates.sources) * _CANDIDATES + len(targets.sources) * len(targets.receivers)
    memory.require(16 * (len(subbands) + 4) * pairs**2, "Suggesting positions", "Free some memory.")
    with on_device(device):
        covariances = [
            _covariance(prior, part, [candidates, targets], role)
            for number in subbands
            for _, prior, part in stationary_parts(model, np.array([number]), 1)
        ]
    # A sample of the other array stands for all of it, with the noise averaged down to match.
    share = len(candidates.sources) / len(other)
    noises = [share * model.solutions[index].reg for index in subbands]
    # More positions do nothing for the part of the error that the kernel does not explain.
    place, figures = Place.RECEIVER if fixed else Place.BOTH, model.figures
    scales = np.array(
        [figures.factors[x, place] * model.solutions[x].powers.signal for x in subbands]
    )
    floors = len(targets.sources) * len(targets.receivers) * figures.floors[subbands, place]
    floors /= np.where(scales > 0, scales, np.inf)  # with no field at all, geometry alone decides
    sizes = _CANDIDATES, len(candidates.sources), int(count)
    return candidates.receivers[choose_greedily(covariances, noises, *sizes, floors)]


def _for_parameters(
    model: Model, other: np.ndarray, new: np.ndarray, wanted: np.ndarray, role: str, count: int
) -> np.ndarray:
    """Those of the positions `new` that say most about the `wanted`, with a few of the `other`."""
    (sample, _, room), partners = levels_of(model), other[spread(other, _TARGETS[0])]
    assert model.full_band
    pairs = all_pairs(Grid(np.r_[new, wanted], partners))  # as if the new ones were sources
    pairs = pairs if (role == "sources") != model.full_band.swapped else pairs.swapped()
    shown = [x for x in room.regressions if np.isfinite(x.mean).any()]
    covariances, noises = covariance_left(sample, shown, pairs), [x.shares[-1] for x in shown]
    floors = np.multiply(noises, len(wanted) * len(partners))
    return new[choose_greedily(covariances, noises, len(new), len(partners), int(count), floors)]


def _covariance(prior: Prior, part: Part, grids: list[Grid], role: str) -> np.ndarray:
    """The posterior covariance of the pairs of `grids`, in turn; the first by its second side."""
    as_measured = grids if role == "receivers" else [grid.swapped() for grid in grids]

    def between(left: Grid, right: Layout) -> np.ndarray:
        return kernel_rows(prior.kernel.kernel, prior.wavenumbers, left, right)[1][0]

    rows = np.concatenate([between(grid, prior.heard) for grid in as_measured])
    duals = _solve(part.system, rows.conj().reshape(1, len(rows), *prior.measured.shape[1:]))
    whole = np.block([[between(left, right) for right in as_measured] for left in as_measured])
    whole = whole - rows @ duals.reshape(rows.shape).T
    order, first = np.arange(len(rows)), shape_of(grids[0])
    if role == "receivers":
        order[: np.prod(first)] = order[: np.prod(first)].reshape(first).ravel("F")
    return whole[np.ix_(order, order)]


def choose_greedily(
    covariances: list[np.ndarray],
    noises: list[float],
    candidates: int,
    size: int,
    count: int,
    floors: ArrayLike = 0,
) -> list[int]:
    """The `count` candidates that, one after another, most lower the sum of log target variances.

    In each covariance, the first `candidates` x `size` rows are what each candidate would measure,
    with that noise variance; the rest are the targets, to whose summed variance
    `floors` add. The covariances are overwritten.
    """
    targets = slice(candidates * size, None)

    def whitened(
        covariance: np.ndarray, noise: float, candidate: int, columns: slice
    ) -> np.ndarray:
        own = slice(candidate * size, (candidate + 1) * size)
        factor = np.linalg.cholesky(covariance[own, own] + (noise + 1e-7) * np.eye(size))
        return solve_triangular(factor, covariance[own, columns], lower=True)

    def score(candidate: int) -> float:
        left = (
            c.diagonal()[targets].real.sum()
            - np.sum(np.abs(whitened(c, n, candidate, targets)) ** 2)
            for c, n in zip(covariances, noises, strict=True)
        )
        return np.log(np.add(list(left), floors).clip(1e-30)).sum()

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(min((c for c in range(candidates) if c not in chosen), key=score))
        for covariance, noise in zip(covariances, noises, strict=True):
            learned = whitened(covariance, noise, chosen[-1], slice(None))
            covariance -= learned.conj().T @ learned
    return chosen
