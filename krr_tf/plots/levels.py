"""The level against frequency at some seats, as a room's users read it."""

from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import Grid
from krr_tf.errors import KrrError
from krr_tf.measurements.records import TransferFunctions
from krr_tf.measurements.selection import select
from krr_tf.model.prediction import predict
from krr_tf.model.record import Model
from krr_tf.model.usable import usable_on
from krr_tf.plots import style

_MOST_SOURCES = 6
LOWEST = 15.0  # Hz, unless a band is asked for
_RANGE = 60.0  # dB, that are shown at most
_DEVIATIONS = 1.645  # for 90%


def plot_levels(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    band: tuple[float, float] | None = None,
    smoothing: float = 12,
    typical: bool = False,
    source_angles: ArrayLike | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str = "auto",
) -> Figure:
    """The level in dB at each of `receivers` and their mean, with a panel for each of `sources`.

    Powers are averaged over 1 / `smoothing` of an octave, or with 0 not at all. The shaded width is
    the 90% interval of one frequency, and what is not usable is grey. `out` is a .png file to write
    it to. The other arguments are those of `predict`.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> data, test = krr_tf.simulate([60, 80, 100], sources=9, receivers=9, max_order=3)
    >>> model = krr_tf.fit(data, kernel="uniform")
    >>> plots.plot_levels(model, test.sources[0], test.receivers[:3]).axes[0].get_xscale()
    'log'
    """
    style.check_picture(out, overwrite)
    if not 0 <= smoothing < np.inf:
        raise KrrError("--smoothing is N, for 1/N of an octave, or 0 for none.")
    if len(np.atleast_2d(np.asarray(sources, object))) > _MOST_SOURCES:
        raise KrrError(f"A picture shows up to {_MOST_SOURCES} sources. `place` compares more.")
    band = band or (min(LOWEST, model.frequencies[-1] / 2), np.inf)
    found = predict(
        model,
        sources,
        receivers,
        band=band,
        std=True,
        typical=typical,
        source_angles=source_angles,
        device=device,
    )
    panels, octave = [], f", 1/{smoothing:g} octave" * (smoothing > 0)
    for row, source in enumerate(found.sources):
        usable = usable_on(model, Grid(source[None], found.receivers))
        title = f"From {style.describe_position(source)}{octave}"
        panels.append(partial(draw_levels, select(found, [row]), usable, smoothing, title))
    figure = style.figure_of(panels, stacked=True)
    figure.set_figwidth(1.6 * style.PANEL_WIDTH)
    return style.saved(figure, out, overwrite)


def _smoothed(hertz: np.ndarray, powers: np.ndarray, smoothing: float) -> np.ndarray:
    """The means of `powers` [F, M] over 1 / `smoothing` of an octave round each frequency."""
    half = 2 ** (0.5 / smoothing) if smoothing else 1
    first, stop = hertz.searchsorted(hertz / half), hertz.searchsorted(hertz * half, "right")
    sums = np.pad(powers.cumsum(0), [(1, 0), (0, 0)])
    return ((sums[stop] - sums[first]) / (stop - first)[:, None]).clip(1e-30)


def draw_levels(
    found: TransferFunctions, usable: list[float] | None, smoothing: float, title: str, axes: Axes
) -> None:
    """At each receiver of a prediction with `std`, whose sources play together."""
    shown = found.frequencies > 0
    hertz, variance = found.frequencies[shown], np.square(np.asarray(found.std)[shown]).sum(1)
    # What is not usable has shrunk towards silence, so its error's power is added to it.
    low, high = usable or (np.inf, 0)
    missing = variance * ((hertz < low) | (hertz > high))[:, None]
    powers = _smoothed(hertz, np.abs(found.atf[shown].sum(1)) ** 2 + missing, smoothing)
    errors = _smoothed(hertz, variance, smoothing)
    seats, marker = powers.shape[1], "." if len(hertz) < 24 else ""

    def curve(power: np.ndarray, error: np.ndarray, shade: float, color: str, **look: Any) -> None:
        axes.plot(hertz, 10 * np.log10(power), color=color, marker=marker, **look)
        low, high = style.interval(np.sqrt(power), _DEVIATIONS * np.sqrt(error), _RANGE)
        axes.fill_between(hertz, low, high, color=color, alpha=shade, lw=0)

    if few := seats <= len(style.COLORS):
        shade = 0.25 / np.sqrt(seats)
        for seat, color in enumerate(style.COLORS[:seats]):
            curve(powers[:, seat], errors[:, seat], shade, color, lw=1, label=f"Seat {seat}")
    else:
        lines = axes.plot(hertz, 10 * np.log10(powers), color=style.BLUE, lw=0.6, alpha=0.5)
        lines[0].set_label("Seats")
    if seats > 1:
        curve(powers.mean(1), errors.mean(1), 0.15 * (not few), "black", lw=2, label="Mean")
    low, high = usable or hertz[[-1, -1]]
    for index, ends in enumerate(x for x in ((hertz[0], low), (high, hertz[-1])) if x[0] < x[1]):
        axes.axvspan(*ends, color=style.PALE, alpha=0.35, lw=0, label="Not usable" * (not index))
    top, bottom = 10 * np.log10([powers.max(), powers.min()])
    style.frame(axes, "Frequency (Hz)", "Level (dB)", title)
    style.logarithmic(axes, hertz)
    axes.set_ylim(max(bottom - 3, top - _RANGE), top + 3)
