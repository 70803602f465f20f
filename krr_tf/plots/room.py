"""A room parameter over the plan of the room."""

from functools import partial
from os import PathLike
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, distance_outside, neighbour_gap
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.errors import KrrError
from krr_tf.measurements.room_acoustics import QUANTITIES
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.prediction import checked_grid
from krr_tf.model.record import Model
from krr_tf.model.room import levels_of, room_on
from krr_tf.plots import style
from krr_tf.runtime import on_device
from krr_tf.settings import check_choice

_POINTS = 10_000
MIDDLE = (500.0, 1000.0)  # Hz: the octaves whose mean ISO 3382-1 gives as one number


class RoomMap(NamedTuple):
    quantity: str
    octaves: np.ndarray  # Hz, whose mean it is
    source: np.ndarray  # [3]
    measured: np.ndarray  # [M, 3], the receivers
    height: float
    ticks: list[np.ndarray]  # along x and y
    values: np.ndarray  # [X, Y], NaN where the measurements do not support it


def plot_map(
    model: Model,
    source: ArrayLike,
    *,
    quantity: str = "level_db",
    band: tuple[float, float] | None = None,
    height: float | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str = "auto",
) -> Figure:
    """One of the quantities of `parameters` over the plan, for a `source` [3].

    It is the mean of the octaves whose centres lie in `band`, in Hz: by default 500 Hz and 1 kHz.
    The plan lies at `height`, by default the median one of the receivers. What is over half a gap
    outside their zones, or closer to the source than half of any measured distance, stays blank.
    `out` is a .png file to write it to.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> data, _ = krr_tf.simulate(rir=True, sample_rate=1000, max_order=4, sources=1, receivers=9)
    >>> model = krr_tf.fit(data, kernel="uniform", max_frequency=100)
    >>> plots.plot_map(model, data.sources[0], quantity="c50_db").axes[0].get_xlabel()
    'x (m)'
    """
    style.check_picture(out, overwrite)
    repeat_doubts(model)
    with on_device(device):
        found = room_map(model, source, quantity, band, height)
    return style.saved(style.figure_of([partial(draw_map, found)], height=4.6), out, overwrite)


def room_map(
    model: Model,
    source: ArrayLike,
    quantity: str,
    band: tuple[float, float] | None = None,
    height: float | None = None,
) -> RoomMap:
    check_choice("quantity", quantity, tuple(QUANTITIES))
    centres, known = levels_of(model).room.centres, model.located.receivers
    low, high = band or np.minimum(MIDDLE, centres.max(initial=0))
    if not (chosen := (low <= centres) & (centres <= high)).any():
        listed = ", ".join(f"{x:g}" for x in centres)
        raise KrrError(f"No octave is centred from {low:g} to {high:g} Hz. There are {listed} Hz.")
    sources = checked_grid(model, source, known[:1], waves=False).sources
    if len(sources) != 1 or not np.isfinite(height or 0):
        raise KrrError("A map needs one --source, x,y,z, and a --height that is a number.")
    height = float(np.median(known[:, 2]) if height is None else height)

    margin = neighbour_gap(known) / 2
    first, last = known[:, :2].min(0) - margin, known[:, :2].max(0) + margin
    step = np.sqrt(np.prod(last - first) / _POINTS)
    ticks = list(map(np.linspace, first, last, ((last - first) / step).round().astype(int) + 1))
    places = np.stack(np.meshgrid(*ticks, [height], indexing="ij"), -1).reshape(-1, 3)
    outside = [distance_outside(known[own], places) for own in members(zones_of(known))]
    nearest = KDTree(model.located.sources).query(known)[0].min() * model.sources_known
    shown = (np.min(outside, 0) <= margin) & (
        np.linalg.norm(places - sources, axis=1) > nearest / 2
    )
    if not shown.any():
        raise KrrError(
            f"Nothing was measured near the height {height:g} m: the receivers stand at "
            f"{known[:, 2].min():g} to {known[:, 2].max():g} m."
        )
    found = room_on(model, Grid(sources, places[shown]), [quantity])[quantity][0][0]
    values = np.full(len(places), np.nan)
    values[shown] = found if quantity == "sti" else found[:, chosen].mean(1)
    if np.isnan(values).all():
        raise KrrError(
            f"The measurements do not show {quantity} there: they are too short or too noisy for "
            "it, or lack its octaves. `parameters` lists what they show."
        )
    values = values.reshape(*map(len, ticks))
    return RoomMap(quantity, centres[chosen], sources[0], known, height, ticks, values)


def draw_map(found: RoomMap, axes: Axes) -> None:
    (x, y), name = found.ticks, QUANTITIES[found.quantity]
    image = axes.imshow(found.values.T, origin="lower", extent=(x[0], x[-1], y[0], y[-1]))
    axes.plot(*found.measured[:, :2].T, "wo", markeredgecolor="k", markersize=4, label="Measured")
    # A distant source would shrink the map to nothing.
    low, high = np.array([x[0], y[0]]), np.array([x[-1], y[-1]])
    if np.abs(found.source[:2] - (low + high) / 2).max() < 1.5 * np.max(high - low):
        axes.plot(*found.source[:2], "*", color=style.VERMILION, markersize=12, label="Source")
    axes.use_sticky_edges = False
    axes.autoscale()
    ends = dict.fromkeys(f"{centre:g}" for centre in found.octaves[[0, -1]])
    band = "" if found.quantity == "sti" else f", {' to '.join(ends)} Hz"
    title = f"From {style.describe_position(found.source)}, at z = {found.height:.3g} m"
    style.label(axes, "x (m)", "y (m)", title)
    style.color_bar(axes, image, name + band)
