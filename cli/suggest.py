"""`krr-tf suggest`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import krr_tf

from . import options
from .outputs import protect_inputs


def suggest(
    model: options.ModelPath,
    count: Annotated[int, Option(metavar="N", help="How many positions.")] = 10,
    role: Annotated[
        str, Option(metavar="sources|receivers", help="Which array to add to.")
    ] = "receivers",
    band: Annotated[
        Any, options.parsed(options.band, "LOW:HIGH", "In Hz. By default all of the model's.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="CSV", help="By default standard output.")] = None,
    seed: options.Seed = 0,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Say where to measure next. The positions that most lower the uncertainty come first."""
    from krr_tf.formats.files.atomic import check_file_output
    from krr_tf.formats.tables.positions import write_positions

    if out:
        protect_inputs(out, model)
        check_file_output(out, overwrite)
    positions = krr_tf.suggest(
        krr_tf.load(model), count, role=role, band=band, seed=seed, device=device
    )
    if out:
        write_positions(out, positions, overwrite=overwrite)
        print(f"Wrote {out}: {count} {role}.")
    else:
        print(
            "x,y,z", *(",".join(f"{x:.4f}" for x in position) for position in positions), sep="\n"
        )
