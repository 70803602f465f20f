"""`krr-tf inspect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import krr_tf

from . import options
from .printing import (
    print_band_edge,
    print_data,
    print_full_band,
    print_json,
    print_model,
    print_wrapped,
)


def inspect(
    path: Annotated[Path, Argument(metavar="DATA|MODEL")],
    reading: options.Reading,
    json: options.Json = False,
    sound_speed: options.SoundSpeed = None,
    temperature: options.Temperature = None,
) -> None:
    """Describe a model or measurements. Measurements are checked for common mistakes."""
    subject = reading.model_or_data(path)
    summary = krr_tf.summarize(subject, sound_speed=sound_speed, temperature=temperature)
    if json:
        print_json(summary)
        return
    (print_model if summary["kind"] == "model" else print_data)(summary)
    if "band_edge" in summary:
        print_band_edge(summary)
        print_full_band(summary)
    for warning in summary["warnings"]:
        print_wrapped(f"Warning: {warning}")
