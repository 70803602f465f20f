"""`krr-tf calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_calibration, print_json


def calibrate(
    data: options.DataPath,
    out: Annotated[
        Path,
        Option(metavar="DATA", help=".npz or .sofa; for responses also .wav, or a WAV folder."),
    ],
    selection: options.Selection,
    reading: options.Reading,
    json: options.Json = False,
    sound_speed: options.SoundSpeed = None,
    temperature: options.Temperature = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write measurements without their rig's flaws. `fit` takes them out by itself."""
    from krr_tf.calibration.calibrated import calibrated
    from krr_tf.calibration.findings import describe_calibration
    from krr_tf.formats.writing import check_output

    raw = selection.of(reading.data(data))
    protect_inputs(out, data, raw, reading.mic_calibration)
    rate, grid = getattr(raw, "sample_rate", None), (len(raw.sources), len(raw.receivers))
    check_output(out, rate is not None, overwrite, grid=grid, sample_rate=rate)
    result, calibration = calibrated(raw, sound_speed, temperature)
    krr_tf.write_data(result, out, overwrite=overwrite)
    if json:
        print_json(describe_calibration(calibration))
        return
    print_calibration(describe_calibration(calibration))
    print(f"Wrote {out}: {grid[0]} sources x {grid[1]} receivers.")
