"""Rows of hertz, decibels and perhaps degrees, below lines of remarks."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError

_ROW = re.compile(r'\s*"?[-+]?[.,]?\d')
_REMARK = re.compile(r"\s*([*#;%]|//|$)")


class Curve(NamedTuple):
    frequencies: np.ndarray  # [F], Hz, rising
    decibels: np.ndarray  # [F]
    degrees: np.ndarray | None  # [F]
    remarks: str  # the lines above them


def parse_curve(path: Path, text: str) -> Curve:
    lines = text.splitlines()
    # A line of remarks may begin with a number too, such as a date.
    first = next((i for i, x in enumerate(lines) if _ROW.match(x) and _numbers(x)[1:]), len(lines))
    rows = {i + 1: _numbers(x) for i, x in enumerate(lines) if i >= first and not _REMARK.match(x)}
    if len(rows) < 2:
        raise KrrError(f"{path} holds no rows of hertz and decibels.")
    width, last = len(rows[first + 1]), -np.inf
    for line, row in rows.items():
        if len(row) != width or width > 3 or not np.isfinite(row).all():
            raise KrrError(
                f"{path}, line {line}: '{lines[line - 1][:60]}' is not a row of hertz, decibels"
                f"{' and degrees' * (width > 2)}. With decimal commas, separate them by spaces."
            )
        if row[0] <= last or row[0] < 0:
            raise KrrError(f"{path}, line {line}: the frequencies must rise, from 0 Hz or more.")
        last = row[0]
    hertz, decibels, *degrees = np.array([*rows.values()]).T
    return Curve(hertz, decibels, degrees[0] if degrees else None, "\n".join(lines[:first]))


def _numbers(line: str) -> list[float]:
    """A comma within a cell is a decimal mark, if anything else separates the cells."""
    cells = [x for x in re.split(r'",?"?|,?[\s;]+', line.strip()) if x]
    cells = [x.replace(",", ".") for x in cells] if len(cells) > 1 else "".join(cells).split(",")
    try:
        return [float(x.replace("\N{MINUS SIGN}", "-")) for x in cells if x]
    except ValueError:
        return []


def write_curve(
    path: Path, frequencies: np.ndarray, values: np.ndarray, remarks: list[str]
) -> None:
    """An FRD file of complex `values` [F], to a microhertz, 1e-4 dB and 1e-4 degrees."""
    order = np.argsort(frequencies)
    order = order[frequencies[order] > 0]  # a logarithmic axis has no 0 Hz
    decibels = 20 * np.log10(np.abs(values).clip(1e-15))
    rows = np.c_[frequencies, decibels, np.degrees(np.angle(values))][order]
    header = "\n".join([*remarks, "Smoothing: None", "Freq(Hz) SPL(dB) Phase(degrees)"])
    np.savetxt(path, rows, "%.6f %.4f %.4f", header=header, comments="* ")
