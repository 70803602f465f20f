"""`krr-tf fit`."""

import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import krr_tf
from krr_tf.settings import KERNELS

from . import options
from .outputs import protect_inputs
from .printing import print_model
from .progress import progress_printer


@dataclass
class Fit(options.Fitting):
    """With the keywords that `fit` alone has."""

    alpha_update: Annotated[
        str, Option(metavar="projection|reduced-gradient", help="How alpha stays on the simplex.")
    ] = "projection"
    bands: Annotated[
        int | None, Option(help="Learn this many kernels, shared by neighbouring frequencies.")
    ] = None
    walls: Annotated[
        str | None,
        Option(metavar="X0:X1,Y0:Y1,Z0:Z1", help="The room's bounds in metres, for the bass."),
    ] = None
    latency: Annotated[
        float | None, Option(metavar="SAMPLES", help="By default found from the onsets.")
    ] = None
    resume: Annotated[bool, Option("--resume", help="Finish a fit that was stopped.")] = False


def fit(
    data: options.DataPath,
    *,
    out: Annotated[Path, Option(metavar="MODEL", help="The folder to write.")],
    kernel: Annotated[
        str, Option(metavar="K", help=f"{', '.join(KERNELS)}, or a sum such as specular+directed.")
    ] = "specular",
    fitting: Fit,
    selection: options.Selection,
    reading: options.Reading,
) -> None:
    """Learn a model from measurements, and say how far to trust it."""
    measurements = selection.of(reading.data(data))
    protect_inputs(out, data, measurements)
    try:
        model = krr_tf.fit(
            measurements, kernel=kernel, out=out, progress=progress_printer(), **vars(fitting)
        )
    except KeyboardInterrupt:
        print("\nStopped. Repeat the command with --resume to go on from here.", file=sys.stderr)
        raise Exit(130) from None
    print_model(krr_tf.summarize(model))
    print(
        f"Wrote {out}. To see the training: tensorboard --logdir {shlex.quote(str(out / 'logs'))}"
    )
