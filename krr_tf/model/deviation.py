"""The expected error of each predicted value: a map of the posterior's variance."""

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import WHOLLY_NEW, Grid, layout_of, neighbour_gap, shape_of, tiles
from krr_tf.acoustics.groups import regions_of
from krr_tf.acoustics.subsets import evenly, spread, subset_sizes
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import kernel_power
from krr_tf.model.devices import devices_at
from krr_tf.model.fields import kernels_at, nodes_over, spectra_on, wavenumber_at
from krr_tf.model.nearness import exponents_of, growth, mean_growth, worst_db
from krr_tf.model.record import Model
from krr_tf.posterior.folds import Place
from krr_tf.posterior.node import (
    Posterior,
    Prior,
    Variance,
    posterior_of,
    variance_at,
    variance_in_regions,
)
from krr_tf.posterior.probes import draw_probes, probes_on
from krr_tf.runtime import choose_device
from krr_tf.solvers.dense import DENSE_PAIRS, backend_for, fits_densely
from krr_tf.solvers.systems import TINY

_COMPARED = 24  # nodes, at which other positions are set beside the regions
_LEVELLED = 12  # positions of a side, at which their level is predicted


def stationary_posterior(model: Model, node: int, kernel: Kernel, device: str) -> Posterior:
    """Of a node's frames taken as one. A large set gives way to a part that is solved densely."""
    solution, layout = model.solutions[node], layout_of(model.located, model.pairs)
    measured = np.ones(shape_of(layout), bool)
    measured.flat[solution.missing] = False
    if model.pairs is None and not fits_densely(*measured.shape):
        chosen = list(map(spread, layout, subset_sizes(*measured.shape, DENSE_PAIRS)))
        layout, measured = model.located.take(*chosen), measured[np.ix_(*chosen)]
    prior = Prior(kernel, kernel_power(kernel), wavenumber_at(model, node), layout, measured, None)
    return posterior_of(
        prior, np.array([solution.reg]), backend_for(choose_device(device)), exact=True
    )


def standard_deviation(model: Model, grid: Grid, indices: np.ndarray, device: str) -> np.ndarray:
    """The root [F, L, M] of the expected squared error on `grid`, at these of the frequencies."""
    variance, nodes = np.zeros((len(indices), *shape_of(grid))), model.nodes
    shares, figures = _place_shares(model, grid), model.figures
    exponents, zones = exponents_of(model)[:, 0], regions_of(model.receivers)
    for number, kernel, own in nodes_over(model, indices):
        powers, posterior = (
            model.solutions[number].powers,
            stationary_posterior(model, number, kernel, device),
        )
        parts = Variance(*np.empty((2, *shape_of(grid))))
        for tile in tiles(grid, 32):
            parts.missed[tile], parts.passed[tile] = (
                x[0] for x in variance_at(posterior, grid.take(*tile))
            )
        factor = shares @ (np.r_[figures.factors[number], 1] * _scales(model, number, posterior))
        # Where the figure is unknown, the prediction may be worth nothing.
        floor = shares @ np.where(
            [*figures.known[number], True], figures.floors[number], powers.total
        )
        near = _levels(model, number, exponents[number], zones, grid)
        for place, bin_ in zip(
            own, model.padding * indices[own] - nodes[number].start, strict=True
        ):
            level = near * powers.profile[bin_]
            total = (
                factor * parts.total(level * powers.signal, powers.white + powers.rough)
                + level * floor
            )
            variance[place] += nodes[number].shares[bin_] * total
    sound = model.between_nodes(s.powers.total - s.powers.background for s in model.solutions)
    # Where nothing was played, the room may be as loud as anywhere else.
    unplayed = sound @ model.swept / max(model.swept.sum(), 1)
    lost = np.where(model.swept, model.lost_to_tones * sound, unplayed).clip(0)
    variance += lost[indices, None, None]
    return np.sqrt(variance, out=variance)


def _levels(
    model: Model, node: int, exponent: float, zones: list[np.ndarray], grid: Grid
) -> np.ndarray | float:
    """The field's power [L, M] over its mean: by distance, and by each receiver's zone."""
    near = growth(model, np.array(exponent), grid) if exponent else 1.0
    levels = np.array(model.solutions[node].powers.zones)
    if len(levels) != len(zones):
        return near
    usual = growth(model, np.array(exponent), model.located).mean(0)
    gaps = [KDTree(model.located.receivers[own]).query(grid.receivers)[0] for own in zones]
    return near * (levels / [usual[own].mean() for own in zones])[np.argmin(gaps, 0)]


def expected_on_grid(model: Model, grid: Grid, place: Place, device: str) -> np.ndarray:
    """The NMSE [B] at each node on `grid`, whose pairs are of this `place`.

    It is the figure for the regions, with the variance, the distances and the level of these pairs.
    """
    figures, (nearer, louder) = model.figures, mean_growth(model, grid)
    grid = devices_at(model, grid).grid
    regional = 10 ** ((figures.expected_db[:, place] - worst_db(model)[:, place]) / 10)
    if np.isnan(figures.means).any():  # before format 5 the figures knew only the distances
        return regional * nearer / louder
    ratios = _relative_variance(model, grid, place, device)
    error = ratios * figures.errors[:, place] + figures.floors[:, place]
    if figures.unshared is not None:  # beyond the regions it grows, but less than the variance
        error += (np.sqrt(ratios.clip(1)) - 1) * figures.unshared[:, place]
    error *= nearer
    usual = louder * np.array([s.powers.total - s.powers.background for s in model.solutions])

    some = grid.take(*(evenly(np.arange(len(side)), _LEVELLED) for side in grid))
    spectra = spectra_on(model, some, np.arange(len(model.frequencies)))
    predicted = np.mean(np.abs(spectra) ** 2, (1, 2)).repeat(model.padding)
    there = np.array([node.window**2 @ predicted[node.bins] for node in model.nodes]) + error
    # A poor prediction says nothing of the level.
    sound = there + (usual - there) * np.minimum(error / (usual + TINY), 1)
    least = model.calibration.unshared * (place != Place.RECEIVER)  # however loud it is predicted
    return np.where(usual > 0, error / (sound + TINY), regional).clip(least + 1e-20, 100)


def _relative_variance(model: Model, grid: Grid, place: Place, device: str) -> np.ndarray:
    """[B]: the mean variance on `grid`, over that in the regions at this `place`."""
    seed, ratios = model.settings.seed, {}
    both = probes_on(grid, place, seed), draw_probes(model.located, seed)
    compared = evenly(np.arange(len(model.centres)), _COMPARED, ends=True)
    for number, kernel in kernels_at(model, compared):
        posterior, powers = (
            stationary_posterior(model, number, kernel, device),
            model.solutions[number].powers,
        )
        there, usual = (
            variance_in_regions(posterior, x).total(powers.signal, powers.white)[0, place] + TINY
            for x in both
        )
        ratios[number] = np.log(there / usual)
    return np.exp(np.interp(range(len(model.centres)), list(ratios), list(ratios.values())))


def _scales(model: Model, node: int, posterior: Posterior) -> np.ndarray:
    """[4]: what gives the map of a `stationary_posterior` the means of the one that was solved."""
    means, powers = model.figures.means[node], model.solutions[node].powers
    if not means[Place.BOTH] > 0:
        return np.ones(4)
    probes = draw_probes(model.located, model.settings.seed, bool(np.isnan(means).any()))
    scales = (
        means
        / variance_in_regions(posterior, probes).total(powers.signal, powers.white)[0, : len(Place)]
    )
    return np.nan_to_num([*scales, np.nan], nan=scales[Place.BOTH])


def _place_shares(model: Model, grid: Grid) -> np.ndarray:
    """[L, M, 4]: how far each pair is of each `Place`, and last how far it is a measured one."""

    def novelties(grid: Grid) -> list[np.ndarray]:
        steps = (
            KDTree(known).query(new)[0] / neighbour_gap(known)
            for known, new in zip(model.located, grid, strict=True)
        )
        return list(np.meshgrid(*steps, indexing="ij"))

    straight, swapped = novelties(grid), [x.T for x in novelties(grid.swapped())]
    steps = np.where(sum(straight) <= sum(swapped), straight, swapped)
    s, r = np.minimum(steps / WHOLLY_NEW, 1) ** 2
    return np.stack([s * r, (1 - s) * r, s * (1 - r), (1 - s) * (1 - r)], -1)
