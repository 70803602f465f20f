"""One measurement as REW exports it: an impulse response, or a frequency response."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files.guards import reading
from krr_tf.formats.tables.text import text_of
from krr_tf.formats.text.curves import parse_curve

_DATA = re.compile(r"^\W*Data start.*$", re.MULTILINE | re.IGNORECASE)
_VALUE = re.compile(r'^"?\s*([-+]?[\d.,]+(?:E[-+]?\d+)?)\s*// *([a-z ]*[a-z])', re.M | re.I)


class Impulse(NamedTuple):
    samples: np.ndarray  # [T], at their level before any normalisation
    rate: float  # Hz
    start: float  # s, of the first sample
    offset_db: float  # from full scale to the sound pressure level
    remarks: str


class Spectrum(NamedTuple):
    frequencies: np.ndarray  # [F], Hz
    values: np.ndarray  # [F], complex
    remarks: str


def read_export(path: Path) -> Impulse | Spectrum:
    head, *body = _DATA.split(text_of(path))
    if len(body) > 1:
        raise KrrError(f"{path} holds {len(body)} responses. Export each to a file of its own.")
    return _impulse(path, head, body[0]) if body else _spectrum(path, head)


def _impulse(path: Path, head: str, body: str) -> Impulse:
    if re.search(r"IR is the min", head, re.IGNORECASE):
        raise KrrError(
            f"{path} is the minimum phase version, which has lost its timing. Export it again "
            "without that option."
        )
    with reading(path):
        said = {name.lower(): float(x.replace(",", ".")) for x, name in _VALUE.findall(head)}
        samples = np.array(body.replace(",", ".").split(), float)
    normalised = bool(re.search(r"IR is normali[sz]ed", head, re.IGNORECASE))
    needed = ["sample interval", "start time", *["peak value before normalisation"] * normalised]
    for name in needed:
        if name not in said or (name != "start time" and said[name] <= 0):
            raise KrrError(f"{path} gives no {name}. Export it again, with its header.")
    if len(samples) != said.get("response length", len(samples)) or not len(samples):
        raise KrrError(f"{path} is truncated or was edited: it holds {len(samples)} samples.")
    if not np.isfinite(samples).all():
        raise KrrError(f"{path} holds samples that are NaN or infinite.")
    rate = 1 / said["sample interval"]
    rate = round(rate) if abs(rate - round(rate)) < 1e-4 * rate else rate
    gain = said[needed[-1]] if normalised else 1
    return Impulse(gain * samples, rate, said["start time"], said.get("data offset", 0), head)


def _spectrum(path: Path, text: str) -> Spectrum:
    hertz, decibels, degrees, remarks = parse_curve(path, text)
    smoothing = re.search(r"Smoothing: *(\w[\w/ ]*)", remarks, re.IGNORECASE)
    if smoothing and not smoothing[1].lower().startswith("no"):
        raise KrrError(
            f"{path} is smoothed ({smoothing[1].strip()}), so it is no wave field. In REW, export "
            "the impulse response as text; or switch off 'Allow 96 PPO log spacing' in the "
            "preferences, and export with no smoothing."
        )
    if degrees is None or not degrees.any():
        raise KrrError(
            f"{path} has no phase. Export a sweep measurement with its phase, or its impulse "
            "response. An RTA measurement or an RMS average has neither."
        )
    unit = re.search(r"Freq\(Hz\)\W+\w+ ?\((?!dB)(\w+)\)|Phase ?\((rad\w*)\)", remarks, re.I)
    if unit or np.abs(decibels).max() > 400:
        raise KrrError(f"{path} is not in decibels and degrees. Export it with the unit SPL.")
    return Spectrum(hertz, 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees)), remarks)
