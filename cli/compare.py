"""`krr-tf compare`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_json, print_table
from .progress import progress_printer


def compare(
    data: options.DataPath,
    kernels: Annotated[str, Option(metavar="A,B,...", help="Each as `fit --kernel` takes it.")],
    fitting: options.Fitting,
    selection: options.Selection,
    reading: options.Reading,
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
) -> None:
    """Compare kernels at positions that are held out, beside the nearest measurement."""
    measurements = selection.of(reading.data(data))
    if out:
        protect_inputs(out, data, measurements)
    found = krr_tf.compare(
        measurements,
        kernels,
        folds=folds,
        role=role,
        out=out,
        progress=progress_printer(),
        **vars(fitting),
    )
    if json:
        print_json(vars(found))
        return
    rows = found.kernels | ({"nearest": found.nearest} if found.nearest else {})
    print_table(found.frequencies, {f"{x} (dB)": y["nmse_db"] for x, y in rows.items()})
    print(f"Pooled over {len(found.folds)} folds of {found.role}, with standard errors:")
    width = max(13, *map(len, rows))
    print(f"{'':>{width}}  {'NMSE (dB)':>15}  {'difference (dB)':>15}")
    for name, x in rows.items():
        own = "{pooled_nmse_db:7.2f} +- {standard_error_db:.2f}".format(**x)
        gap = x["behind_best_db"]
        side = "behind " if gap > 0 else "ahead of " if gap < 0 else ""
        difference = f"{abs(gap):7.2f} +- {x['difference_error_db']:.2f} {side}the best kernel"
        print(f"{name:>{width}}  {own}  {difference}")
    if out:
        print(f"Wrote {out}: comparison.json, comparison.png, and logs for TensorBoard.")
