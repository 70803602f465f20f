"""The level against frequency at some seats, as a room's users read it."""

from functools import partial
from os import PathLike
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import Grid
from krr_tf.errors import KrrError
from krr_tf.model.prediction import predict
from krr_tf.model.record import Model
from krr_tf.model.usable import usable_on
from krr_tf.plots import style

_MOST_SOURCES = 6
LOWEST = 15.0  # Hz, unless a band is asked for
_RANGE = 60.0  # dB, that are shown at most
_WIDTH = 1.645 / np.sqrt(2)  # for 90%: half of the error's power changes the size


class Levels(NamedTuple):
    """Means over a part of an octave round each frequency."""

    frequencies: np.ndarray  # [F], Hz
    powers: np.ndarray  # [F, M]
    errors: np.ndarray  # [F, M], the error's
    usable: list[float] | None  # Hz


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
    panels = []
    for row, source in enumerate(found.sources):
        usable = usable_on(model, Grid(source[None], found.receivers))
        own = found.atf[:, row], np.asarray(found.std)[:, row] ** 2
        title = f"From {style.describe_position(source)}" + f", 1/{smoothing:g} octave" * (
            smoothing > 0
        )
        panels.append(
            partial(draw_levels, levels_of(found.frequencies, *own, usable, smoothing), title)
        )
    figure = style.figure_of(panels, stacked=True)
    figure.set_figwidth(1.6 * style.PANEL_WIDTH)
    return style.saved(figure, out, overwrite)


def levels_of(
    frequencies: np.ndarray,
    atf: np.ndarray,
    variance: np.ndarray,
    usable: list[float] | None,
    smoothing: float = 12,
) -> Levels:
    """From `atf` [F, M] and the `variance` of its error.

    What is not usable has shrunk towards silence, so its error's power is added to it.
    """
    low, high = usable or (np.inf, 0)
    missing = variance * ((frequencies < low) | (frequencies > high))[:, None]
    hertz, own = frequencies[frequencies > 0], np.array([np.abs(atf) ** 2 + missing, variance])
    half = 2 ** (0.5 / smoothing) if smoothing else 1
    first, stop = (
        np.searchsorted(hertz, hertz / half),
        np.searchsorted(hertz, hertz * half, "right"),
    )
    sums = np.pad(own[:, frequencies > 0].cumsum(1), [(0, 0), (1, 0), (0, 0)])
    powers, errors = ((sums[:, stop] - sums[:, first]) / (stop - first)[:, None]).clip(1e-30)
    return Levels(hertz, powers, errors, usable)


def draw_levels(levels: Levels, title: str, axes: Axes) -> None:
    hertz, powers, errors, usable = levels
    seats, marker = powers.shape[1], "." if len(hertz) < 24 else ""

    def curve(
        power: np.ndarray, error: np.ndarray, shade: float, color: str, **look: object
    ) -> None:
        axes.plot(hertz, 10 * np.log10(power), color=color, marker=marker, **look)  # type: ignore[arg-type]
        ends = (np.sqrt(power) + side * _WIDTH * np.sqrt(error) for side in (-1, 1))
        low, high = (20 * np.log10(x.clip(1e-3 * np.sqrt(power))) for x in ends)
        axes.fill_between(hertz, low, high, color=color, alpha=shade, lw=0)

    if few := seats <= len(style.COLORS):
        for seat, color in enumerate(style.COLORS[:seats]):
            curve(
                powers[:, seat],
                errors[:, seat],
                0.25 / np.sqrt(seats),
                color,
                lw=1,
                label=f"Seat {seat}",
            )
    else:
        axes.plot(hertz, 10 * np.log10(powers), color=style.BLUE, lw=0.6, alpha=0.5)[0].set_label(
            "Seats"
        )
    if seats > 1:
        curve(powers.mean(1), errors.mean(1), 0.15 * (not few), "black", lw=2, label="Mean")
    low, high = usable or hertz[[-1, -1]]
    for index, ends in enumerate(x for x in ((hertz[0], low), (high, hertz[-1])) if x[0] < x[1]):
        axes.axvspan(*ends, color=style.PALE, alpha=0.35, lw=0, label="Not usable" * (not index))
    top, bottom = 10 * np.log10([powers.max(), powers.min()])
    style.frame(axes, "Frequency (Hz)", "Level (dB)", title)
    style.logarithmic(axes, hertz)
    axes.set_ylim(max(bottom - 3, top - _RANGE), top + 3)
    style.legend_below(axes)
