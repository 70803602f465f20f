"""`krr-tf reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import krr_tf
from krr_tf.settings import KERNELS

from . import options
from .printing import print_table
from .progress import progress_printer


def reproduce(
    out: Annotated[
        Path, Option(metavar="DIR", help="Gains results.csv, the figures and the models.")
    ],
    quick: Annotated[bool, Option("--quick", help="Small arrays and a few steps.")] = False,
    resume: Annotated[bool, Option("--resume", help="Finish a run that was stopped.")] = False,
    device: options.Device = "auto",
) -> None:
    """Run the paper's experiment. It fits all six kernels, and draws the figures."""
    rows = krr_tf.reproduce(
        out, quick=quick, resume=resume, device=device, progress=progress_printer()
    )
    first = [row for row in rows if row["noise_seed"] == 0]
    print("NMSE in dB at new positions")
    print_table(
        sorted({row["frequency_hz"] for row in first}),
        {name: [row["nmse_db"] for row in first if row["kernel"] == name] for name in KERNELS},
    )
    print(f"Wrote results.csv, nmse.png, fields.png, errors.png and weights.png to {out}.")
