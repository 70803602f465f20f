"""`krr-tf report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import krr_tf

from . import options
from .outputs import protect_inputs


def report(
    model: options.ModelPath,
    *,
    out: Annotated[Path, Option(metavar="FILE.html", help="One page that needs no network.")],
    test: Annotated[
        Path | None,
        Option(metavar="DATA", help="Unseen measurements, which the options below select from."),
    ] = None,
    selection: options.Selection,
    reading: options.Reading,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a page that shows how far a model can be trusted."""
    from krr_tf.formats.files.atomic import check_file_output

    given = [name for name, value in (vars(reading) | vars(selection)).items() if value]
    if given and test is None:
        raise krr_tf.KrrError(f"--{given[0].replace('_', '-')} is for test data. Give --test.")
    truth = None if test is None else selection.of(reading.data(test))
    protect_inputs(out, model, test, truth)
    check_file_output(out, overwrite)
    fitted = krr_tf.load(model)
    print("Measuring the errors and drawing the figures", file=sys.stderr)
    print(f"Wrote {krr_tf.report(fitted, out, test=truth, overwrite=overwrite)}")
