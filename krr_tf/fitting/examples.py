"""Which frequencies share a kernel, and from which measurements it is learned."""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.geometry import Grid, are_among, neighbour_gap, radius, span
from krr_tf.acoustics.groups import LINK, groups_of, largest_zone, linked, members, zones_of
from krr_tf.acoustics.subsets import evenly, patch, subset_sizes
from krr_tf.fitting.estimator import Bins, Frames, frames_of
from krr_tf.fitting.problem import Problem, Site, reverberant
from krr_tf.fitting.spacing import choose_centres
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import resolved_up_to
from krr_tf.kernels.channels import with_channels
from krr_tf.kernels.grouped import falls_apart, grouped_kernel
from krr_tf.measurements.frames import ROUNDING, Subband, from_frames, subbands_at
from krr_tf.posterior.direct import direct_paths
from krr_tf.runtime import TINY, end_to_end
from krr_tf.settings import Settings
from krr_tf.training.objectives import Examples

_SEPARATE = 48  # up to this many frequencies, each has its own kernel
_LEARNING_PAIRS = 1800
# Without a grid a step costs the square of the pairs, times the kernel's waves or lobes.
_LISTED_PAIRS = {"residual": 160, "directed": 400, "sunken-sphere": 600, "specular": 700}
_POOLED_VALUES = 2400  # a band learns from as many frequencies as give this many values


Selection = tuple[Any, ...]  # an index of the values [L, M] on a layout


class Plan(NamedTuple):
    bands: list[np.ndarray]  # the indices of those asked for that share each kernel
    subbands: list[Subband]  # one or more in each band
    grouped: Kernel | None  # the kernel of separate cells, if the fit may use it
    learned: list[bool]  # for each band, whether the kernel that was asked for is learned

    def band_of(self, subband: Subband) -> int:
        return int(np.searchsorted([band[-1] for band in self.bands], subband.centre))


def plan_of(problem: Problem, settings: Settings) -> Plan:
    """Unless the responses are padded, every frequency is a subband."""
    bands = _bands(problem, settings)
    grouped = _grouped(problem) if settings.kernel == "specular" else None
    learned = [True] * len(bands)
    if grouped is not None and settings.steps is None and settings.objective == "likelihood":
        tops = [problem.frequencies[band[-1]] for band in bands]
        learned = _mirrors_help(problem.site, grouped, tops)
    return Plan(bands, _subbands(problem, bands), grouped, learned)


def _grouped(problem: Problem) -> Kernel | None:
    """Receivers split only into zones: a pattern of arrivals needs all that one of them holds."""
    (sources, receivers), site = problem.site.grid, problem.site
    # Where the two sides share positions, only the swapped twin is reciprocal.
    if site.pairs is not None or are_among(sources, receivers).any():
        return None
    labels = linked(sources, site.sound_speed / max(problem.frequencies[-1], 1e-9))
    return grouped_kernel(groups_of(sources, labels), groups_of(receivers, zones_of(receivers)))


def _mirrors_help(site: Site, grouped: Kernel, frequencies: list[float]) -> list[bool]:
    """Whether the specular kernel is worth learning, up to each of the rising `frequencies`.

    It trades a step of the source for one of the receiver. So the sources must sample a region, in
    steps that a wavelength or a zone can span, and the two sides must be more than a plane and a
    line. Groups that a diffuse field cannot join, it joins only as far as its quadrature resolves.
    """
    wavenumbers = [wavenumber_of(x, site.sound_speed) for x in frequencies]
    zones, resolved = Grid(*map(largest_zone, site.grid)), resolved_up_to(site.grid)
    sources, receivers = (len(span(side)) for side in zones)
    step = neighbour_gap(zones.sources)
    region = sources > 1 or len(zones.sources) == len(site.grid.sources)
    spanned = step * wavenumbers[-1] < LINK or step < 2 * radius(zones.receivers)
    suited = region and spanned and sources + receivers > 3
    return [suited and (k <= resolved or not falls_apart(grouped, k)) for k in wavenumbers]


def _bands(problem: Problem, settings: Settings) -> list[np.ndarray]:
    """The indices of each band's frequencies."""
    indices = np.arange(0, len(problem.frequencies), problem.padding)
    frequencies, count = problem.frequencies[indices], settings.bands
    # A few hundred pairs say too little about a room at one frequency.
    sparse = "specular" in settings.parts and _learning_pairs(problem.site, settings.parts) < 500
    if count is None and (len(frequencies) > _SEPARATE or sparse):
        floor = max(frequencies[-1] / 16, 1e-9)
        half_octaves = np.floor(2 * np.log2(frequencies[-1].clip(floor) / frequencies.clip(floor)))
        return np.split(indices, np.flatnonzero(np.diff(half_octaves.clip(max=7))) + 1)
    return np.array_split(indices, min(count or len(indices), len(indices)))


def _subbands(problem: Problem, bands: list[np.ndarray]) -> list[Subband]:
    site, step = problem.site, problem.padding
    if step == 1:
        return subbands_at(np.arange(len(problem.frequencies)))
    widths = np.concatenate([np.full(len(band), len(band)) for band in bands])
    centres = choose_centres(problem.frequencies[::step], site.grid, site.sound_speed, widths)
    return subbands_at(step * centres, rounded=True)


def band_frequencies(problem: Problem, settings: Settings, band: np.ndarray) -> np.ndarray:
    """The indices of those that a band learns from."""
    most = 16 if settings.kernel == "specular" else 6  # the other kernels take far more steps
    count = np.clip(_POOLED_VALUES // _learning_pairs(problem.site, settings.parts), 1, most)
    return evenly(band, count)


def room_frequencies(problem: Problem, settings: Settings, plan: Plan) -> np.ndarray:
    """The highest frequencies at which the arrays still resolve something show the walls best."""
    frequencies = problem.frequencies[: plan.bands[sum(plan.learned) - 1][-1] + 1]
    count = np.clip(2 * _POOLED_VALUES // _learning_pairs(problem.site, settings.parts), 3, 12)
    top = max(min(frequencies[-1], 1.3 * problem.site.limit), 1e-9)
    chosen = np.flatnonzero((frequencies >= 0.55 * top) & (frequencies <= top))
    if len(chosen) < 2:
        chosen = np.sort(np.argsort(np.abs(frequencies - 0.8 * top))[:2])
    return evenly(chosen, count)


def _learning_pairs(site: Site, parts: list[str]) -> int:
    if (pairs := site.pairs) is not None:
        return min(len(pairs[0]), *(_LISTED_PAIRS.get(x, _LEARNING_PAIRS) for x in parts))
    sources, receivers = _learning_sizes(site.grid)
    return sources * receivers


def _learning_sizes(grid: Grid) -> tuple[int, int]:
    return subset_sizes(len(grid.sources), len(grid.receivers), _LEARNING_PAIRS)


def patch_of(site: Site, parts: list[str], top: float) -> tuple[Site, Selection]:
    """Large arrays give way to a patch that is dense enough to tell the noise from the field."""
    if site.pairs is not None:
        off_centre = sum(np.sum((side - side.mean(0)) ** 2, 1) for side in site.layout)
        some = np.sort(np.argsort(off_centre, kind="stable")[: _learning_pairs(site, parts)])
        return site._replace(pairs=(site.pairs[0][some], site.pairs[1][some])), (some,)
    spacing = 0.45 * site.sound_speed / max(top, 1e-9)
    chosen = list(map(_zone_patches, site.grid, _learning_sizes(site.grid), (spacing, spacing)))
    part = site._replace(grid=site.grid.take(*chosen), polars=site.polars.take(*chosen))
    return part, np.ix_(*chosen)


def _zone_patches(positions: np.ndarray, count: int, spacing: float) -> np.ndarray:
    """Indices of `count` positions: whole zones, the largest first, and a patch of one more."""
    chosen = np.zeros(0, int)
    for own in sorted(members(zones_of(positions)), key=len, reverse=True):
        if left := min(count - len(chosen), len(own)):
            chosen = np.r_[chosen, own[patch(positions[own], left, spacing)]]
    return np.sort(chosen)


def examples_at(problem: Problem, settings: Settings, plan: Plan, indices: np.ndarray) -> Examples:
    """The measurements at the frequencies with these `indices`, each scaled to unit power."""
    frequencies = problem.frequencies[indices]
    site, chosen = patch_of(problem.site, settings.parts, frequencies[-1])
    wavenumbers, found, channels = 2 * np.pi * frequencies / site.sound_speed, [], []
    for index, hertz in zip(indices, frequencies, strict=True):
        subband = _centred_on(int(index), plan.subbands, len(problem.frequencies))
        bins = Bins(subband, hertz, reverberant(problem, subband.bins)[:, *chosen])
        found.append(_sound_at_centre(frames := frames_of(site, bins)))
        channels.append(frames.channels)
    (measured, values, noise), both = map(np.array, zip(*found, strict=True)), end_to_end(channels)
    directs = np.zeros_like(values)
    if settings.direct == "fitted":
        directs = measured * direct_paths(wavenumbers, with_channels(site.layout, both))
    size = np.sqrt((np.abs(values) ** 2).sum((1, 2)) / measured.sum((1, 2)).clip(1))
    usable = (size > 0) & (measured.sum((1, 2)) > 2)
    values /= np.where(usable, size, 1)[:, None, None]
    return Examples(site.layout, measured, wavenumbers, values, directs, noise, both).take(usable)


def _centred_on(index: int, subbands: list[Subband], count: int) -> Subband:
    """A subband as wide as the nearest of `subbands`, within `count` frequencies."""
    near = min(subbands, key=lambda subband: abs(subband.centre - index))
    reach = min(near.frames // 2, index, count - 1 - index)
    step = max(int((reach + 1) / (1 + ROUNDING)), 1)
    return subbands_at(index + step * np.arange(-2, 3), rounded=True)[2]


def _sound_at_centre(frames: Frames) -> tuple[np.ndarray, np.ndarray, float]:
    """The measured pairs, the central bin less the frames of noise, and the noise as a lambda."""
    subband, levels, kept = frames.subband, frames.levels, np.flatnonzero(frames.levels.sound)
    values = from_frames(subband, frames.values[kept], kept)[subband.centre - subband.start]
    # A kernel's power is 1/2.
    return frames.measured, values, 0.5 * levels.white.sum() / (levels.sound.sum() + TINY)
