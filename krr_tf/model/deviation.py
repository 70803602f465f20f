"""The expected error of each predicted value: a map of the posterior's variance."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import WHOLLY_NEW, Grid, layout_of, neighbour_gap, shape_of, tiles
from krr_tf.acoustics.groups import regions_of
from krr_tf.acoustics.polar import Polar
from krr_tf.acoustics.subsets import evenly, spread, subset_sizes
from krr_tf.kernels.channels import channels_at, with_channels
from krr_tf.kernels.reciprocity import kernel_rows, tabulated
from krr_tf.model.devices import Devices, aimed_along, devices_at, polars_of
from krr_tf.model.nearness import exponents_of, growth, mean_growth, worst_db
from krr_tf.model.record import Model
from krr_tf.model.runs import spectra_on
from krr_tf.posterior.answers import in_regions, probe_columns, variance_of
from krr_tf.posterior.folds import Place
from krr_tf.posterior.prior import Part, Prior, parts_of
from krr_tf.posterior.probes import Probes, draw_probes, probes_on
from krr_tf.runtime import TINY
from krr_tf.solvers.dense import DENSE_PAIRS, fits_densely
from krr_tf.solvers.gaussian import Variance

_COMPARED = 24  # subbands, at which other positions are set beside the regions
_TILE = 32  # positions of a side, whose variance is found at a time
_LEVELLED = 12  # positions of a side, at which their level is predicted


def stationary_parts(
    model: Model, numbers: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, Prior, Part]]:
    """Some of these rising subbands at a time, each with its frames taken as one.

    A large set gives way to a part that is solved densely. `width` is as `parts_of` takes it.
    """
    grid, polars = model.solved_on
    layout = layout_of(grid, None if model.rig else model.pairs)
    shape, chosen = shape_of(layout), tuple[np.ndarray, ...]()
    if isinstance(layout, Grid) and not fits_densely(*shape):
        chosen = np.ix_(*map(spread, layout, subset_sizes(*shape, DENSE_PAIRS)))
        layout, polars = grid.take(*map(np.ravel, chosen)), polars.take(*map(np.ravel, chosen))
    for band, group in groupby(numbers, lambda i: model.solutions[i].band):
        own = np.array(list(group))
        solutions = [model.solutions[i] for i in own]
        measured = [
            ~np.isin(np.arange(np.prod(shape)).reshape(shape)[chosen], x.missing) for x in solutions
        ]
        kernel, regs = tabulated(model.bands[band].kernel), np.array([[x.reg] for x in solutions])
        k, scales = model.wavenumbers_at(own), model.scales_at(own)
        scales = scales[:, chosen[1].ravel()] if chosen else scales
        prior = Prior(
            kernel, k, layout, np.array(measured), None, channels_at(layout, polars, k, scales)
        )
        for part in parts_of(prior, regs, width, False, exact=True):
            some = part.subbands
            yield own[some], prior.take(some), part._replace(subbands=np.arange(len(some)))


def _in_regions(
    model: Model, numbers: np.ndarray, prior: Prior, part: Part, probes: Probes
) -> np.ndarray:
    """[S, 3]: the variance in one of the `stationary_parts`, for each `Place`."""
    powers = np.array([[model.solutions[i].powers[2:4]] for i in numbers]).T
    found = in_regions(prior, part, probes, probe_columns(prior, probes))
    return found.total(*powers.mT)[:, : len(Place)]


def _probes(model: Model) -> Probes:
    (grid, polars), earlier = model.solved_on, bool(np.isnan(model.figures.means).any())
    return draw_probes(grid, model.settings.seed, earlier, polars)


def standard_deviation(model: Model, devices: Devices, indices: np.ndarray) -> np.ndarray:
    """The root [F, L, M] of the expected squared error on their grid, at these frequencies."""
    grid, turned = devices.grid, polars_of(model, devices)
    variance, bins = np.zeros((len(indices), *shape_of(grid))), model.padding * indices
    shares, figures = _place_shares(model, grid), model.figures
    exponents, zones = exponents_of(model)[:, 0], regions_of(model.solved_on.grid.receivers)
    probes = _probes(model)
    within = [np.flatnonzero((x.start <= bins) & (bins < x.stop)) for x in model.subbands]
    width, wanted = int(np.minimum(shape_of(grid), _TILE).prod()), list(map(len, within))
    for numbers, prior, part in stationary_parts(model, np.flatnonzero(wanted), width):
        maps = np.empty((2, len(numbers), *shape_of(grid)))
        for tile in tiles(grid, _TILE):
            some, k = grid.take(*tile), prior.wavenumbers
            some = with_channels(some, channels_at(some, turned.take(*tile), k))
            own, rows = kernel_rows(prior.kernel.kernel, k, some, prior.heard)
            columns = np.conj(rows).reshape(len(numbers), -1, *prior.measured.shape[1:])
            found = variance_of(part.system, part.regs, own.reshape(len(numbers), -1), columns)
            maps[..., *tile] = np.reshape(found, (2, *own.shape))
        # The maps are given the means of the posterior that was solved, where those are known.
        if ((scales := figures.means[numbers]) > 0).any():
            means = _in_regions(model, numbers, prior, part, probes)
            scales = scales / np.where(means > 0, means, np.nan)  # 0 Hz may have none
        for number, scale, *parts in zip(numbers, scales, *maps, strict=True):
            subband, powers = model.subbands[number], model.solutions[number].powers
            scale = np.nan_to_num([*scale, np.nan], nan=scale[0]) if scale[0] > 0 else 1
            factor = shares @ (np.r_[figures.factors[number], 1] * scale)
            # Where the figure is unknown, the prediction may be worth nothing.
            floor = shares @ np.where(
                [*figures.known[number], True], figures.floors[number], powers.total
            )
            near = _levels(model, number, exponents[number], zones, grid)
            for place in within[number]:
                level = near * powers.profile[own := bins[place] - subband.start]
                total = Variance(*parts).total(level * powers.signal, powers.white + powers.misfit)
                variance[place] += subband.shares[own] * (factor * total + level * floor)
    sound = model.between_subbands(s.powers.total - s.powers.background for s in model.solutions)
    # Where nothing was played, the room may be as loud as anywhere else.
    unplayed = sound @ model.swept / max(model.swept.sum(), 1)
    lost = np.where(model.swept, model.lost_to_tones * sound, unplayed).clip(0)
    variance += lost[indices, None, None]
    return np.sqrt(variance, out=variance)


def _levels(
    model: Model, subband: int, exponent: float, zones: list[np.ndarray], grid: Grid
) -> np.ndarray | float:
    """The field's power [L, M] over its mean: by distance, and by each receiver's zone."""
    near = growth(model, np.array(exponent), grid) if exponent else 1.0
    levels = np.array(model.solutions[subband].powers.zones)
    if len(levels) != len(zones):
        return near
    usual = growth(model, np.array(exponent), known := model.solved_on.grid).mean(0)
    gaps = [KDTree(known.receivers[own]).query(grid.receivers)[0] for own in zones]
    return near * (levels / [usual[own].mean() for own in zones])[np.argmin(gaps, 0)]


def expected_on_grid(
    model: Model,
    grid: Grid,
    place: Place,
    axes: np.ndarray | None = None,
    heard: Polar | None = None,
) -> np.ndarray:
    """The NMSE [B] at each subband on `grid`, whose pairs are of this `place`.

    It is the figure for the regions, with the variance, the distances and the level of these pairs.
    The sources may point along `axes` [L, 3], and the receivers be the channels of `heard`.
    """
    figures, (nearer, louder) = model.figures, mean_growth(model, grid)
    devices = aimed_along(model, devices_at(model, grid), axes)
    grid, polars = devices.grid, polars_of(model, devices)._replace(receivers=heard)
    regional = 10 ** ((figures.expected_db[:, place] - worst_db(model)[:, place]) / 10)
    if np.isnan(figures.means).any():  # before format 5 the figures knew only the distances
        return regional * nearer / louder
    ratios = _relative_variance(model, probes_on(grid, place, model.settings.seed, polars), place)
    error = ratios * figures.errors[:, place] + figures.floors[:, place]
    if figures.unshared is not None:  # beyond the regions it grows, but less than the variance
        error += (np.sqrt(ratios.clip(1)) - 1) * figures.unshared[:, place]
    error *= nearer
    usual = louder * np.array([s.powers.total - s.powers.background for s in model.solutions])

    centres = Grid(devices.aimed.sources, grid.receivers + (heard.offsets if heard else 0))
    some = centres.take(*(evenly(np.arange(len(side)), _LEVELLED) for side in grid))
    spectra = spectra_on(model, some, np.arange(len(model.frequencies)))
    predicted = np.mean(np.abs(spectra) ** 2, (1, 2)).repeat(model.padding)
    there = (
        np.array([subband.window**2 @ predicted[subband.bins] for subband in model.subbands])
        + error
    )
    # A poor prediction says nothing of the level.
    sound = there + (usual - there) * np.minimum(error / (usual + TINY), 1)
    least = model.calibration.unshared * (place != Place.RECEIVER)  # however loud it is predicted
    return np.where(usual > 0, error / (sound + TINY), regional).clip(least + 1e-20, 100)


def _relative_variance(model: Model, probes: Probes, place: Place) -> np.ndarray:
    """[B]: the mean variance at the `probes`, over that in the regions at this `place`."""
    both = probes, _probes(model)
    compared = evenly(every := np.arange(len(model.centres)), _COMPARED, ends=True)
    logs = [
        np.subtract(*(np.log(_in_regions(model, *own, x)[:, place] + TINY) for x in both))
        for own in stationary_parts(model, compared, 16)
    ]
    return np.exp(np.interp(every, compared, np.hstack(logs)))


def _place_shares(model: Model, grid: Grid) -> np.ndarray:
    """[L, M, 4]: how far each pair is of each `Place`, and last how far it is a measured one."""

    def novelties(grid: Grid) -> list[np.ndarray]:
        steps = (
            KDTree(known).query(new)[0] / neighbour_gap(known)
            for known, new in zip(model.solved_on.grid, grid, strict=True)
        )
        return list(np.meshgrid(*steps, indexing="ij"))

    straight, swapped = novelties(grid), [x.T for x in novelties(grid.swapped())]
    steps = np.where(sum(straight) <= sum(swapped), straight, swapped)
    s, r = np.minimum(steps / WHOLLY_NEW, 1) ** 2
    return np.stack([s * r, (1 - s) * r, s * (1 - r), (1 - s) * (1 - r)], -1)
