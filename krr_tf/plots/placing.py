"""`place`, and its picture: the places on a plan, and the seats' levels before and after."""

import warnings
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from krr_tf.errors import KrrWarning
from krr_tf.model.prediction import predict
from krr_tf.model.record import Model
from krr_tf.plots import style
from krr_tf.plots.levels import draw_levels
from krr_tf.uses.placing import Placement, placement


def place(
    model: Model,
    receivers: ArrayLike,
    sources: ArrayLike | None = None,
    *,
    count: int = 1,
    band: tuple[float, float] | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str = "auto",
) -> Placement:
    """Rank places for `count` subwoofers by how evenly they serve the seats `receivers` [M, 3].

    The places are `sources` [L, 3], or else about 500 in the measured region. Only the usable part
    of `band` counts, by default of 20 to 120 Hz. `out` is a .png file for the picture.

    >>> import krr_tf
    >>> data, test = krr_tf.simulate([60, 80, 100], sources=9, receivers=9, max_order=3)
    >>> model = krr_tf.fit(data, kernel="uniform")
    >>> found = krr_tf.place(model, test.receivers[:4], test.sources[:5], out="places.png")
    >>> len(found.ranking), sorted(found.ranking[0])
    (5, ['like_best', 'sources', 'std_db', 'variation_db'])
    """
    style.check_picture(out, overwrite)
    found = placement(model, receivers, sources, count, band, device)
    if out is not None:
        style.saved(_figure(model, found, device), out, overwrite)
    return found


def _figure(model: Model, found: Placement, device: str) -> Figure:
    entries = {"Best measured": found.best_measured, "Best": found.ranking[0]}
    curves = [_curves(model, found, *x, device) for x in entries.items() if x[1]]
    figure = style.figure_of([partial(_plan, found), *curves], height=4.6)
    limits = np.array([axes.get_ylim() for axes in figure.axes[1:]])
    for axes in figure.axes[1:]:
        axes.set_ylim(limits.min(), limits.max())
    return figure


def _curves(model: Model, found: Placement, name: str, entry: Any, device: str) -> style.Panel:
    grid, band = (entry["sources"], found.receivers), (found.band[0], found.band[1])
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # `placement` has warned
        own = predict(model, *grid, band=band, std=True, typical=True, device=device)
    title = f"{name}: {entry['variation_db']:.2f} ± {entry['std_db']:.2f} dB between the seats"
    return partial(draw_levels, own, found.band, 24, title)


def _plan(found: Placement, axes: Axes) -> None:
    """Each place has the colour of the best set that it is in."""
    best = {tuple(place): x for x in found.ranking[::-1] for place in x["sources"]}
    places, size = np.array([*best])[:, :2].T, np.clip(9000 / len(best), 14, 110)
    edges = ["black" if x["like_best"] else "none" for x in best.values()]
    colors = [x["variation_db"] for x in best.values()]
    dots = axes.scatter(
        places[0], places[1], s=size, c=colors, cmap="viridis_r", edgecolors=edges, linewidths=0.8
    )
    axes.plot(
        [], [], "o", color="black", markerfacecolor="none", label="As good, as far as is known"
    )
    marks = [
        (found.receivers, "s", style.GREY, 6, "Seats"),
        (found.ranking[0]["sources"], "*", style.VERMILION, 15, "Best"),
    ]
    if found.best_measured:
        marks.append((found.best_measured["sources"], "x", style.VERMILION, 9, "Best measured"))
    for where, marker, color, points, name in marks:
        axes.plot(*np.array(where)[:, :2].T, marker, color=color, markersize=points, label=name)
    axes.set_aspect("equal", "datalim")
    style.label(axes, "x (m)", "y (m)", "Places, from {:.0f} to {:.0f} Hz".format(*found.band))
    style.color_bar(axes, dots, "Variation over the seats (dB)")
