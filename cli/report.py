"""`krr-tf report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Context, Option

import krr_tf

from . import options
from .outputs import protect_inputs


def report(
    context: Context,
    model: options.ModelPath,
    out: Annotated[Path, Option(metavar="FILE.html", help="One page that needs no network.")],
    test: Annotated[
        Path | None,
        Option(metavar="DATA", help="Unseen measurements, which the options below select from."),
    ] = None,
    sources: options.Sources = None,
    receivers: options.Receivers = None,
    exclude_sources: options.ExcludeSources = None,
    exclude_receivers: options.ExcludeReceivers = None,
    microphone: options.Microphone = None,
    pressure_channel: options.PressureChannel = False,
    sweep: options.Sweep = None,
    mic_calibration: options.MicCalibration = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a page that shows how far a model can be trusted."""
    from krr_tf.formats.files.atomic import check_file_output

    keep, drop = (sources, receivers), (exclude_sources, exclude_receivers)
    if test is None and (sweep or mic_calibration):
        option = "--sweep" if sweep else "--mic-calibration"
        raise krr_tf.KrrError(f"{option} is for recordings to test on. Give them with --test.")
    if test is None and (microphone or pressure_channel or any(x is not None for x in keep + drop)):
        raise krr_tf.KrrError("Sources and receivers are selected from test data. Give --test.")
    truth = None if test is None else options.read_selected(test, context)
    protect_inputs(out, model, test, truth)
    check_file_output(out, overwrite)
    fitted = krr_tf.load(model)
    print("Measuring the errors and drawing the figures", file=sys.stderr)
    print(f"Wrote {krr_tf.report(fitted, out, test=truth, overwrite=overwrite)}")
