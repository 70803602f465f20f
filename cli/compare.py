"""`krr-tf compare`."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_json, print_table
from .progress import progress_printer


def compare(
    context: Context,
    data: options.DataPath,
    kernels: Annotated[str, Option(metavar="A,B,...", help="Each as `fit --kernel` takes it.")],
    folds: Annotated[int | None, Option(metavar="N", help="By default 5.")] = None,
    role: Annotated[
        str | None,
        Option(metavar="receivers|sources", help="What is held out: by default receivers."),
    ] = None,
    json: options.Json = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="For the figures, a picture and TensorBoard's HParams."),
    ] = None,
    frequencies: options.Frequencies = None,
    max_frequency: options.MaxFrequency = None,
    objective: options.Objective = None,
    reg: options.Reg = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    direct: options.Direct = "fitted",
    calibrate: options.Calibrate = "auto",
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
    duration: options.Duration = None,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare kernels at positions that are held out, beside the nearest measurement."""
    chosen = options.numbers(frequencies, "--frequencies")
    measurements = options.read_selected(data, context)
    if out:
        protect_inputs(out, data, measurements)
    found = krr_tf.compare(
        measurements,
        kernels,
        folds=folds,
        role=role,
        out=out,
        overwrite=overwrite,
        device=device,
        workers=workers,
        scheduler=scheduler,
        progress=progress_printer(),
        frequencies=chosen,
        max_frequency=max_frequency,
        objective=objective,
        reg=reg,
        steps=steps,
        seed=seed,
        direct=direct,
        calibrate=calibrate,
        sound_speed=sound_speed,
        temperature=temperature,
        duration=duration,
    )
    if json:
        print_json(vars(found))
        return
    rows = found.kernels | ({"nearest": found.nearest} if found.nearest else {})
    print_table(found.frequencies, {f"{x} (dB)": y["nmse_db"] for x, y in rows.items()})
    print(f"Pooled over {len(found.folds)} folds of {found.role}, with standard errors:")
    width = max(13, *map(len, rows))
    print(f"{'':>{width}}  {'NMSE (dB)':>15}  behind the best")
    for name, x in rows.items():
        own = "{pooled_nmse_db:7.2f} +- {standard_error_db:.2f}  ".format(**x)
        print(
            f"{name:>{width}}  {own}"
            + "{behind_best_db:7.2f} +- {difference_error_db:.2f}".format(**x)
        )
    if out:
        print(f"Wrote {out}: comparison.json, comparison.png, and logs for TensorBoard.")
