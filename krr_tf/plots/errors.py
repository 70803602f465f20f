"""Error against frequency."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from krr_tf.errors import KrrError
from krr_tf.plots.style import COLORS, GREY, frame, legend_below
from krr_tf.uses.evaluation import Evaluation

_MARKERS = "os^DvPX"  # one more than the colours, so that pairs do not repeat with them
_DENSE = 120  # frequencies, beyond which single values are too many to follow
_HOLLOW: dict[str, Any] = {"linestyle": (0, (4, 2)), "markerfacecolor": "white", "linewidth": 1.2}


def plot_errors(evaluations: Mapping[str, Evaluation], *, expected: bool = True) -> Figure:
    """NMSE against frequency for each named evaluation: measured solid, expected dashed.

    With more than 120 frequencies the curves are running medians, over the faint measured values.

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> train, test = krr_tf.simulate([200, 300, 400], sources=16, receivers=16, max_order=3)
    >>> result = krr_tf.evaluate(krr_tf.fit(train, kernel="uniform"), test)
    >>> figure = plots.plot_errors({"uniform kernel": result})
    >>> figure.savefig("errors.png")
    >>> figure.axes[0].get_ylabel()
    'NMSE (dB)'
    """
    if not evaluations:
        raise KrrError("There is no evaluation to plot.")
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    error_curves(evaluations, expected, "", figure.subplots())
    return figure


def error_curves(
    evaluations: Mapping[str, Evaluation], expected: bool, title: str, axes: Axes
) -> None:
    """Their legend goes on with whatever has a label in `axes` already."""
    kinds = set()
    keys: dict[str, Line2D] = {}
    for (name, result), color, marker in zip(evaluations.items(), cycle(COLORS), cycle(_MARKERS)):
        look: dict[str, Any] = {"color": color, "marker": marker, "markersize": 5}
        layer = 3 - len(keys) / len(evaluations)  # the first series lies on top
        if measured := bool(np.isfinite(result.nmse_db).any()):
            if len(result.frequencies) > _DENSE:
                axes.plot(result.frequencies, result.nmse_db, color=color, lw=0.5, alpha=0.25)
            _curve(axes, result.frequencies, result.nmse_db, zorder=layer + 1, **look)
            kinds.add("measured")
        hollow = look | _HOLLOW
        if expected and np.isfinite(result.expected_nmse_db).any():
            _curve(axes, result.frequencies, result.expected_nmse_db, zorder=layer, **hollow)
            kinds.add("expected")
        keys[name.replace("$", r"\$")] = Line2D([], [], **(look if measured else hollow))

    labels, handles = list(keys), list(keys.values())
    if len(kinds) == 2:
        labels += ["measured", "expected"]
        handles += [Line2D([], [], color=GREY, marker="o", ms=5, **x) for x in ({}, _HOLLOW)]
    others, names = axes.get_legend_handles_labels()
    legend_below(axes, handles + others, labels + names)
    quantity = "Expected NMSE (dB)" if kinds == {"expected"} else "NMSE (dB)"
    frame(axes, "Frequency (Hz)", quantity, title)
    everywhere = np.unique(np.concatenate([x.frequencies for x in evaluations.values()]))
    if len(everywhere) <= 4:
        axes.set_xticks(everywhere)


def _curve(axes: Axes, frequencies: np.ndarray, values: np.ndarray, **look: Any) -> None:
    order = np.argsort(frequencies)
    order = order[np.isfinite(values[order])]
    frequencies, values, count = frequencies[order], values[order], len(order)
    if count > _DENSE:
        some = np.unique(np.linspace(0, count - 1, 2 * _DENSE).round().astype(int))
        reach = np.minimum(count // 60, np.minimum(some, count - 1 - some))
        medians = [np.median(values[i - n : i + n + 1]) for i, n in zip(some, reach, strict=True)]
        frequencies, values, count = frequencies[some], np.array(medians), len(some)
    axes.plot(frequencies, values, markevery=1 if count <= 32 else count // 12, **look)
