"""The colours and frames that the figures share.

A figure is made of panels, so that a page can lay the same panels out for a narrow screen.
"""

from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_file, check_file_output

Panel = Callable[[Axes], None]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, VERMILION, GREEN = COLORS[:3]
GREY, PALE = "#444444", "#b0b0b0"
PANEL_WIDTH, PANEL_HEIGHT = 5.0, 3.8  # inches
TITLE_SIZE = 10.5  # points
_COLUMNS = 3  # of a legend


def _draw(panel: Panel, axes: Axes) -> None:
    """Whatever the panel has given a label goes into its legend."""
    panel(axes)
    if axes.get_legend_handles_labels()[0] and not axes.get_legend():
        legend_below(axes)


def figure_of(
    panels: Sequence[Panel], *, height: float = PANEL_HEIGHT, stacked: bool = False
) -> Figure:
    """The panels in a row or a column, in a figure that pyplot knows nothing of."""
    rows, columns = (len(panels), 1) if stacked else (1, len(panels))
    figure = Figure(figsize=(PANEL_WIDTH * columns, height * rows), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        _draw(panel, axes)
    return figure


def page_figure(panel: Panel, height: float = PANEL_HEIGHT) -> Figure:
    """One panel within set margins. Finding the tightest ones takes longer than drawing it."""
    figure = Figure(figsize=(PANEL_WIDTH, height))
    axes = figure.add_subplot()
    _draw(panel, axes)
    legend = axes.get_legend()
    rows = -(-len(legend.texts) // _COLUMNS) if legend else 0
    bar = bool(axes.child_axes) or len(figure.axes) > 1
    left, right, bottom, top = 0.8, 0.95 if axes.child_axes else 0.4 if bar else 0.2, 0.5, 0.3
    bottom += bool(rows) * (0.1 + 0.22 * rows)  # all in inches
    figure.subplots_adjust(
        left / PANEL_WIDTH, bottom / height, 1 - right / PANEL_WIDTH, 1 - top / height
    )
    return figure


def frame(axes: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    """Label a chart, and give it a light grid in place of a box."""
    label(axes, xlabel, ylabel, title)
    axes.set_axisbelow(True)
    axes.grid(color="#e4e4e4", linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def label(axes: Axes, xlabel: str, ylabel: str, title: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, fontsize=TITLE_SIZE, y=1)  # or all ticks are measured to place it
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))  # to fit the margin


def plan(axes: Axes, view: Iterable[int], title: str) -> None:
    """Frame a chart of positions along two of the coordinates, to scale."""
    across, up = (f"{'xyz'[axis]} (m)" for axis in view)
    axes.margins(0.1)
    axes.locator_params(nbins=5)
    axes.set_aspect("equal", adjustable="datalim")
    frame(axes, across, up, title)


def logarithmic(axes: Axes, frequencies: np.ndarray) -> None:
    """Make the x axis a logarithmic one of these positive `frequencies`, with plain numbers."""
    axes.set_xscale("log")
    low, high = frequencies.min(), frequencies.max()
    steps = [1, 2, 5] if high > 12 * low else [1, 1.5, 2, 3, 4, 5, 6, 8]
    ticks = np.outer(10.0 ** np.arange(6), steps).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)] if high > 2 * low else np.unique([low, high])
    axes.set_xticks(ticks, [f"{x:.4g}" if x < 1e4 else f"{x / 1e3:g}k" for x in ticks])
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.set_xlim(low / 1.02, high * 1.02)


def check_picture(out: str | PathLike[str] | None, overwrite: bool) -> None:
    """Raise what `saved` would, before the work is done."""
    if out is not None:
        if Path(out).suffix.lower() != ".png":
            raise KrrError(f"{out} must end in .png.")
        check_file_output(Path(out), overwrite)


def saved(figure: Figure, out: str | PathLike[str] | None, overwrite: bool) -> Figure:
    if out is not None:
        with atomic_file(Path(out), overwrite) as scratch:
            figure.savefig(scratch, dpi=150, format="png")
    return figure


def legend_below(axes: Axes, *entries: Any) -> None:
    """A legend under the axis label, where it hides no data. `entries` are handles and labels."""
    axes.legend(
        *entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.3,
        ncols=_COLUMNS,
        frameon=False,
        columnspacing=1.2,
        handlelength=1.6,
        handletextpad=0.5,
    )


def color_bar(axes: Axes, image: ScalarMappable, quantity: str) -> None:
    """A colour bar as tall as the map, whatever its aspect."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=quantity)
    bar.ax.set_title("", y=1)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 5))


def color_limits(least: float, top: float, depth: float) -> tuple[float, float]:
    """In dB: from the `least` level to the `top`, but over 3 dB at least and `depth` at most."""
    return np.clip(least, top - depth, top - 3), top


def decibels(amplitudes: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(amplitudes).clip(1e-15))


def interval(sizes: np.ndarray, error: np.ndarray | float, depth: float) -> list[np.ndarray]:
    """The levels at which a complex `error` leaves `sizes`, at most `depth` dB below them.

    Half of the error's power changes the size.
    """
    least = sizes * 10 ** (-depth / 20)
    return [decibels((sizes + side * error / np.sqrt(2)).clip(least)) for side in (-1, 1)]


def describe_position(position: Iterable[float]) -> str:
    numbers = (f"{round(float(x), 2) + 0:g}".replace("-", "\N{MINUS SIGN}") for x in position)
    return "(" + ",\N{NO-BREAK SPACE}".join(numbers) + ")"
