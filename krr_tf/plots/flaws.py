"""What calibration found, drawn on the arrays."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from krr_tf.acoustics.geometry import radius, span
from krr_tf.calibration.record import DECIBELS, KELVIN, ROLES, Flaws
from krr_tf.model.record import Model
from krr_tf.plots.style import BLUE, GREY, VERMILION, Panel, frame, plan

_NUMBERED = 48  # positions, up to which a row of them is drawn against their numbers


def flaw_panels(model: Model) -> list[Panel]:
    """One for each kind of flaw in each array."""
    panels: list[Panel] = []
    for role in ROLES:
        flaws, placed = model.calibration.of(role), model.sources_known or role == "receiver"
        quantities = {
            "Gain (dB)": flaws.gain * DECIBELS,
            "Delay (µs)": flaws.delay * 1e6,
            "Air temperature (K)": flaws.stretch * KELVIN,
        }
        marked = bool((flaws.polarity < 0).any() or flaws.left_out.any())
        shown = [name for name, values in quantities.items() if values.any()]
        for name in shown or list(quantities)[:marked]:
            row = len(span(flaws.positions)) < 2 or not placed
            draw = _in_a_row if row else _on_a_map
            panels.append(partial(draw, flaws, quantities[name], role, name))
        if flaws.offset.any():
            panels.append(partial(_offsets, flaws, role))
    return panels


def _view(positions: np.ndarray) -> np.ndarray:
    """The two axes along which the array is widest."""
    return np.sort(np.argsort(-np.ptp(positions, axis=0).round(1), kind="stable")[:2])


def _title(role: str, quantity: str) -> str:
    return f"Each {role}'s {quantity.partition(' (')[0].lower()}, against a typical one"


def _on_a_map(flaws: Flaws, values: np.ndarray, role: str, quantity: str, axes: Axes) -> None:
    # One late take would leave all the others white.
    view, most = _view(flaws.positions), np.abs(values).max()
    reach = min(most, 6 * np.median(np.abs(values)) or most) or 1
    places = flaws.positions[:, view]
    size = np.clip(3600 / len(values), 5, 90)
    dots = axes.scatter(
        places[:, 0], places[:, 1], size, values, cmap="RdBu_r", vmin=-reach, vmax=reach
    )
    dots.set(edgecolor=GREY, linewidth=0.4 * (size > 20))
    axes.figure.colorbar(
        dots, ax=axes, label=quantity, extend="both" if most > reach else "neither"
    )
    plan(axes, view, _title(role, quantity))
    _mark(flaws, places, axes)


def _in_a_row(flaws: Flaws, values: np.ndarray, role: str, quantity: str, axes: Axes) -> None:
    numbers = np.arange(len(values))
    axes.vlines(numbers, 0, values, color=BLUE, lw=1)
    axes.plot(numbers, values, "o", color=BLUE, ms=5 if len(values) <= _NUMBERED else 2)
    axes.locator_params("x", integer=True)
    frame(axes, f"Number of the {role}", quantity, _title(role, quantity))
    _mark(flaws, np.c_[numbers, values], axes)


def _mark(flaws: Flaws, places: np.ndarray, axes: Axes) -> None:
    marks = {"reversed": (flaws.polarity < 0, "s"), "left out": (flaws.left_out, "X")}
    for name, (which, marker) in marks.items():
        if which.any():
            axes.plot(*places[which].T, marker, ms=14, mfc="none", mec=VERMILION, label=name)


def _offsets(flaws: Flaws, role: str, axes: Axes) -> None:
    view = _view(flaws.positions)
    places, offsets = flaws.positions[:, view], flaws.offset[:, view]
    longest = np.linalg.norm(offsets, axis=1).max()
    factor = int(np.clip(0.25 * radius(flaws.positions) / max(longest, 1e-9), 1, 50))
    axes.plot(*places.T, ".", color=GREY, ms=4)
    arrows = factor * offsets
    axes.quiver(
        *places.T, *arrows.T, color=BLUE, angles="xy", scale_units="xy", scale=1, width=0.005
    )
    axes.update_datalim(places + arrows)
    enlarged = f", {factor} \N{MULTIPLICATION SIGN} enlarged" * (factor > 1)
    plan(axes, view, f"From each {role}'s given position{enlarged}")
