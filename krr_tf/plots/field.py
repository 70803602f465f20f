"""The predicted field of one source, and its uncertainty, over the receiver region."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.path import Path
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import radius
from krr_tf.acoustics.groups import regions_of
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.measurements.frequencies import find_frequencies
from krr_tf.model.prediction import checked_grid, predict
from krr_tf.model.record import Model
from krr_tf.model.usable import has_fixed_sources
from krr_tf.plots import style
from krr_tf.plots.sections import Section, section_of

_FIELD, _ERROR = "Level (dB)", "Expected error (dB re mean power)"
_NEAR = 1e-3  # m: positions this close count as one
_DEPTH = 20  # dB below its value, at which an interval is cut off


class FieldMap(NamedTuple):
    """Predictions between one fixed position and a section of the other region."""

    frequency: float  # Hz
    fixed: str  # the fixed position, in words
    zone: str  # which one is mapped, in words; empty if there is only one
    section: Section
    values: np.ndarray  # [n], complex, at the section's positions
    std: np.ndarray  # [n]
    array: np.ndarray  # [m, 3], the measured positions of the region that is mapped
    measured: np.ndarray | None  # [m], their values, if the fixed position was measured too
    noise: float  # the standard deviation of one of those, round the true field


def plot_field(model: Model, frequency: float, source: ArrayLike | None = None) -> Figure:
    """The level of `source` (x, y, z in metres) and its expected error, at a model's frequency.

    A solid receiver region is cut at the height of its centre, and a line gives curves. The
    default source is the centre of its region, or the measured source nearest to it if the model
    cannot interpolate between sources. With one receiver the default is to map the source region.
    Of several zones, the one with the most positions is mapped.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> figure = plots.plot_field(model, 300, source=[0.6, 0.8, 0.5])
    >>> figure.savefig("field.png")
    >>> figure.axes[0].get_xlabel()
    'x (m)'
    """
    return style.figure_of(field_panels(field_map(model, frequency, source)))


def field_map(model: Model, frequency: float, source: ArrayLike | None = None) -> FieldMap:
    (index,) = find_frequencies(frequency, model.frequencies, "The model")
    swapped = source is None and len(model.receivers) == 1 and not has_fixed_sources(model)
    own, array = model.grid.swapped() if swapped else model.grid
    fixed = own[0] if swapped else _source(model, source)
    zones = regions_of(array)
    zone = max(zones, key=len)
    place = f" in zone {np.argmax([len(x) for x in zones]) + 1}" * (len(zones) > 1)
    array = array[zone]
    section = section_of(array, model.sound_speed / max(frequency, 1e-9))
    # The direct path is infinite at the fixed position, which the other region may contain.
    on_top = np.linalg.norm(section.positions - fixed, axis=1, keepdims=True) < _NEAR
    moving = section.positions + 2 * _NEAR * on_top
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # the corners are masked
        pairs = (moving, fixed) if swapped else (fixed, moving)
        result = predict(model, *pairs, frequencies=frequency, std=True, typical=True)

    distances = np.linalg.norm(own - fixed, axis=1)
    nearest, measured = int(distances.argmin()), None
    name = f"{'receiver' if swapped else 'source'} at {style.describe_position(fixed)} m"
    if distances[nearest] < _NEAR:
        name = f"measured {name}" if model.sources_known else f"measured source {nearest}"
        for kept in model.kept_on_grid(np.flatnonzero(model.kept.indices == index)):
            measured = (kept.T if swapped else kept)[nearest, zone]
    values, std = result.atf.ravel(), np.asarray(result.std).ravel()
    return FieldMap(
        frequency, name, place, section, values, std, array, measured, _noise(model, index)
    )


def _noise(model: Model, index: int) -> float:
    """Steady noise, and all else in a measurement that its neighbours do not share."""
    powers = [x.powers for x in model.solutions]
    unshared = [x.background + np.nan_to_num(x.white - x.noise) + x.misfit for x in powers]
    return float(np.sqrt(max(model.between_subbands(unshared)[index], 0)))


def _source(model: Model, given: ArrayLike | None) -> np.ndarray:
    centre = model.sources[max(regions_of(model.sources), key=len)].mean(0)
    if given is not None:
        sources = checked_grid(model, given, model.receivers).sources
        if len(sources) > 1:
            raise KrrError(f"A field map is for one source, x, y, z, not {len(sources)}.")
        return sources[0]
    if not has_fixed_sources(model):
        return centre
    return model.sources[np.linalg.norm(model.sources - centre, axis=1).argmin()]


def field_panels(field: FieldMap) -> list[style.Panel]:
    """The level of the field, and the expected error."""
    section, inside = field.section, np.ones(len(field.values), bool)
    if section.outline is not None:
        inside = Path(section.outline).contains_points(section.positions @ section.directions.T)
    power = np.mean(np.abs(field.values[inside]) ** 2 + field.std[inside] ** 2)
    error = 10 * np.log10(field.std**2 / (power or 1) + 1e-20)
    cut = "" if section.height is None else f", z = {round(section.height, 2) + 0:g} m"
    titles = [
        f"{name} at {field.frequency:g} Hz{field.zone}{cut}" for name in ("Level", "Uncertainty")
    ]
    if section.outline is None:
        return [partial(_curve, field, titles[0]), partial(_error_curve, field, error, titles[1])]

    # A source inside the region would otherwise take up the whole scale.
    level = style.decibels(field.values)
    peak = min(level[inside].max(), np.percentile(level[inside], 95) + 6)
    limits = style.color_limits(level[inside].min(), peak, 30)
    low, high = np.floor(error[inside].min()), np.ceil(error[inside].max())
    return [
        partial(_map, field, level, "viridis", limits, _FIELD, titles[0]),
        partial(_map, field, error, "cividis", (low, max(high, low + 3)), _ERROR, titles[1]),
    ]


def _map(
    field: FieldMap,
    values: np.ndarray,
    colors: str,
    limits: tuple[float, float],
    quantity: str,
    title: str,
    axes: Axes,
) -> None:
    section = field.section
    left, right, bottom, top = (
        ticks[end] + side * (ticks[1] - ticks[0]) / 2
        for ticks in section.ticks
        for end, side in ((0, -1), (-1, 1))
    )
    pixels = values.reshape(*map(len, section.ticks)).T
    image = axes.imshow(pixels, colors, origin="lower", extent=(left, right, bottom, top))
    edge = Polygon(np.asarray(section.outline), fill=False, edgecolor=style.GREY, lw=0.8)
    axes.add_patch(edge)
    image.set(clim=limits, interpolation="spline36", clip_path=edge)

    near = field.array
    if section.height is not None:
        near = near[np.abs(near[:, 2] - section.height) < 0.15 * radius(near)]
    size = np.clip(600 / max(len(near), 1), 2, 16)
    x, y = section.directions @ near.T
    axes.scatter(x, y, s=size, c="white", ec="black", lw=0.6, zorder=3)
    # A narrow region would otherwise leave no room for the labels and the colour bar.
    width, height = right - left, top - bottom
    halves = np.array([-0.51, 0.51])
    axes.set(xlim=(left + right) / 2 + halves * max(width, 0.6 * height))
    axes.set(ylim=(bottom + top) / 2 + halves * max(height, 0.75 * width))
    axes.locator_params(nbins=5)
    style.label(axes, section.labels[0], section.labels[1], title)
    style.color_bar(axes, image, quantity)


def _along(field: FieldMap, axes: Axes, ylabel: str, title: str) -> tuple[np.ndarray, np.ndarray]:
    """Frame a chart, and give the coordinates in it of the section and of the array."""
    section = field.section
    if section.ticks:
        style.frame(axes, section.labels[0], ylabel, title)
        return section.ticks[0], field.array @ section.directions[0]
    style.frame(axes, "Receiver (m)", ylabel, title)
    axes.set_xticks([0], [style.describe_position(field.array[0])])
    return np.zeros(1), np.zeros(len(field.array))


def _curve(field: FieldMap, title: str, axes: Axes) -> None:
    x, array = _along(field, axes, _FIELD, title)
    low, high = style.interval(np.abs(field.values), 2 * field.std, _DEPTH)
    shape, width = ("s", 8) if len(x) == 1 else ("-", 0)  # a band over one point is only its edge
    axes.plot(x, style.decibels(field.values), shape, color=style.BLUE, label="predicted")
    axes.fill_between(x, low, high, color=style.BLUE, alpha=0.2, lw=width, label="± 2 std")
    if field.measured is not None:
        level = style.decibels(field.measured)
        axes.plot(array, level, "o", color=style.VERMILION, ms=4, label="measured")
        low, high = style.interval(np.abs(field.measured), 2 * field.noise, _DEPTH)
        axes.vlines(array, low, high, color=style.VERMILION, lw=0.8)


def _error_curve(field: FieldMap, error: np.ndarray, title: str, axes: Axes) -> None:
    x, array = _along(field, axes, _ERROR, title)
    axes.plot(x, error, color=style.BLUE, label="expected error")
    at_array = np.interp(array, x, error)
    axes.plot(array, at_array, "o", color=style.VERMILION, ms=4, label="measured positions")
    low, high = axes.get_ylim()
    axes.set_ylim(low, max(high, low + 3))
