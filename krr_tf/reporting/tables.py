"""The parts of the page that are numbers and settings."""

from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from krr_tf.measurements.records import Data
from krr_tf.reporting.accuracy import Accuracy
from krr_tf.reporting.markup import hertz, number, table, tag

_ROWS = 24  # a longer table is pooled


def by_frequency(summary: dict[str, Any], accuracy: Accuracy) -> Markup:
    """The numbers behind the error curves, folded away."""
    columns: dict[str, Any] = {}
    for case in accuracy.cases:
        columns[f"Expected {case.where} (dB)"] = case.own.expected
        columns[f"Left out, as {case.where} (dB)"] = case.own.left_out
        if case.tested:
            columns["Measured there (dB)"] = case.own.measured
    columns["Noise (dB re signal)"] = summary["noise_db"]
    if summary["scattered_share"]:
        columns["Scattered sound (%)"] = 100 * np.array(summary["scattered_share"])
    frequencies, values = np.array(summary["frequencies"]), np.array(list(columns.values()))
    bands = np.array_split(np.arange(len(frequencies)), min(len(frequencies), _ROWS))
    rows = [[hertz(*frequencies[band[[0, -1]]]), *map(_median, values[:, band])] for band in bands]
    title = "The numbers" + (", as medians over bands" if len(bands) < len(frequencies) else "")
    return tag("details", tag("summary", title), table(["Frequency", *columns], rows))


def _median(values: np.ndarray) -> str:
    return number(float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan)


def settings(summary: dict[str, Any], test: Data | None) -> list[Markup]:
    chosen, bands, frequencies = summary["settings"], summary["bands"], summary["frequencies"]
    regs, steps = ([band[name] for band in bands] for name in ("reg", "steps"))
    reg = " to ".join(dict.fromkeys(f"{x:.2g}" for x in (min(regs), max(regs))))
    items = {
        "Kernel": summary["kernel"],
        "Objective": {"loo": "leave-one-out error", "likelihood": "marginal likelihood"}[
            chosen["objective"]
        ],
        "Regularisation λ": f"{reg}, {'learned' if chosen['reg'] is None else 'fixed'}",
        "Direct path": chosen["direct"],
        "Frequencies": f"{len(frequencies)}, {hertz(frequencies[0], frequencies[-1])}",
        "Bands": f"{len(bands)}, of which {sum(band['converged'] for band in bands)} converged",
        "Steps a band": " to ".join(dict.fromkeys(map(str, (min(steps), max(steps))))),
        "Solver": ", ".join(summary["solvers"]),
        "Seed": str(chosen["seed"]),
        "Sound speed": f"{summary['sound_speed']:.1f} m/s",
        "Training data": _set(summary["data"], summary["sources"], summary["receivers"]),
        "Test data": _set(test.origin, len(test.sources), len(test.receivers)) if test else "none",
    }
    if "alpha" in bands[0]:
        items["Update of the lobes' weights"] = chosen["alpha_update"]
    if "sample_rate" in summary:
        items["Responses"] = f"{summary['length']} samples at {summary['sample_rate']:g} Hz"
        items["Latency"] = f"{number(summary['latency_samples'])} samples"
    entries = (tag("div", tag("dt", name), tag("dd", value)) for name, value in items.items())
    parts = [tag("dl", *entries)]
    if notes := summary["notes"]:
        parts += [tag("h3", "Notes"), tag("ul", *(tag("li", note) for note in notes))]
    return parts


def _set(origin: str, sources: int, receivers: int) -> str:
    return f"{Path(origin).name}, {sources} \N{MULTIPLICATION SIGN} {receivers} positions"
