"""The colours and frames that the figures share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY = "#555555"


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches, which pyplot knows nothing of."""
    return Figure(figsize=(width, height), layout="constrained")


def frame(axes: Axes, xlabel: str, ylabel: str) -> None:
    """Label a chart, and give it a light grid in place of a box."""
    axes.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    axes.grid(color="#e4e4e4", linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)
