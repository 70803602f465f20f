"""The measured positions and the room's axes."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krr_tf.acoustics.groups import regions_of
from krr_tf.model.record import Model
from krr_tf.plots.style import BLUE, GREY, VERMILION, Panel, figure_of, plan

_END_ON = 0.25  # a unit axis that projects shorter than this points at the viewer


def plot_geometry(model: Model) -> Figure:
    """Sources and receivers from above and from the side, with the room's axes if learned.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> figure = plots.plot_geometry(krr_tf.fit(train, kernel="uniform"))
    >>> figure.savefig("geometry.png")
    >>> [axes.get_ylabel() for axes in figure.axes]  # from above, and from the side
    ['y (m)', 'z (m)']
    """
    return figure_of(geometry_panels(model))


def geometry_panels(model: Model) -> list[Panel]:
    points = np.concatenate(model.grid) if model.sources_known else model.receivers
    wider = int(np.ptp(points[:, :2], axis=0).argmax())
    views = {"From above": [0, 1], "From the side": [wider, 2]}
    return [partial(_draw, model, points, title, view) for title, view in views.items()]


def _draw(model: Model, points: np.ndarray, title: str, view: list[int], axes: Axes) -> None:
    arrays = [("receivers", model.receivers, BLUE, "o")]
    if model.sources_known:
        arrays.insert(0, ("sources", model.sources, VERMILION, "^"))
    for name, positions, color, marker in arrays:
        size = np.clip(900 / len(positions), 3, 36)
        across, up = positions[:, view].T
        axes.scatter(across, up, s=size, c=color, marker=marker, lw=0, label=name)

    zones = regions_of(model.receivers)
    for number, own in enumerate(zones if len(zones) > 1 and view[1] == 1 else (), 1):
        top = model.receivers[own, 0].mean(), model.receivers[own, 1].max()
        axes.annotate(f"zone {number}", top, (0, 5), textcoords="offset points", ha="center")
    if model.axes is not None:
        middle = (points.min(0) + points.max(0))[view] / 2
        reach = 0.3 * max(np.ptp(points, axis=0).max(), 0.1)
        shown = [(n, x) for n, x in enumerate(model.axes[:, view], 1) if np.hypot(*x) > _END_ON]
        for number, direction in shown:
            ends = middle + reach * np.outer([-1, 1], direction)
            name = "room axes" if number == shown[0][0] else ""
            axes.plot(*ends.T, color=GREY, lw=1, zorder=0.9, label=name)
            offset = tuple(8 * direction / np.hypot(*direction))
            axes.annotate(
                str(number), ends[1], offset, textcoords="offset points", ha="center", va="center"
            )
    plan(axes, view, title)
