"""`krr-tf fit`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Context, Exit, Option

import krr_tf
from krr_tf.settings import KERNELS

from . import options
from .outputs import protect_inputs
from .printing import print_model
from .progress import progress_printer


def fit(
    context: Context,
    data: options.DataPath,
    out: Annotated[Path, Option(metavar="MODEL", help="The folder to write.")],
    kernel: Annotated[
        str, Option(metavar="K", help=f"{', '.join(KERNELS)}, or a sum such as specular+directed.")
    ] = "specular",
    frequencies: options.Frequencies = None,
    max_frequency: options.MaxFrequency = None,
    objective: options.Objective = None,
    reg: options.Reg = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    direct: options.Direct = "fitted",
    calibrate: options.Calibrate = "auto",
    alpha_update: Annotated[
        str, Option(metavar="projection|reduced-gradient", help="How alpha stays on the simplex.")
    ] = "projection",
    bands: Annotated[
        int | None, Option(help="Learn this many kernels, shared by neighbouring frequencies.")
    ] = None,
    walls: Annotated[
        str | None,
        Option(metavar="X0:X1,Y0:Y1,Z0:Z1", help="The room's bounds in metres, for the bass."),
    ] = None,
    sources: options.Sources = None,
    receivers: options.Receivers = None,
    exclude_sources: options.ExcludeSources = None,
    exclude_receivers: options.ExcludeReceivers = None,
    microphone: options.Microphone = None,
    pressure_channel: options.PressureChannel = False,
    sweep: options.Sweep = None,
    mic_calibration: options.MicCalibration = None,
    sound_speed: options.SoundSpeed = None,
    temperature: options.Temperature = None,
    latency: Annotated[
        float | None, Option(metavar="SAMPLES", help="By default found from the onsets.")
    ] = None,
    duration: options.Duration = None,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, Option("--resume", help="Finish a fit that was stopped.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Learn a model from measurements, and say how far to trust it."""
    chosen = options.numbers(frequencies, "--frequencies")
    measurements = options.read_selected(data, context)
    protect_inputs(out, data, measurements)
    try:
        model = krr_tf.fit(
            measurements,
            kernel=kernel,
            frequencies=chosen,
            max_frequency=max_frequency,
            objective=objective,
            reg=reg,
            steps=steps,
            seed=seed,
            direct=direct,
            calibrate=calibrate,
            alpha_update=alpha_update,
            bands=bands,
            walls=walls,
            sound_speed=sound_speed,
            temperature=temperature,
            latency=latency,
            duration=duration,
            device=device,
            out=out,
            resume=resume,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            progress=progress_printer(),
        )
    except KeyboardInterrupt:
        print("\nStopped. Repeat the command with --resume to go on from here.", file=sys.stderr)
        raise Exit(130) from None
    print_model(krr_tf.summarize(model))
    print(
        f"Wrote {out}. To see the training: tensorboard --logdir {shlex.quote(str(out / 'logs'))}"
    )
