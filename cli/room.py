"""The commands for room parameters: parameters and map."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_parameters


def parameters(
    model: Annotated[
        Path, Argument(metavar="MODEL|DATA", help="A fitted model, or impulse responses.")
    ],
    reading: options.Reading,
    sources: Annotated[
        Path | None, Option(metavar="CSV", help="For a model: positions, with columns x,y,z.")
    ] = None,
    receivers: Annotated[Path | None, Option(metavar="CSV", help="Likewise.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help=".csv or .npz. By default they are printed.")
    ] = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Give level, C50, C80, DRR, EDT and T20 by octave, and the STI, for each pair."""
    if out:
        protect_inputs(out, model, sources, receivers, reading.sweep, reading.mic_calibration)
    places = (None if x is None else krr_tf.read_positions(x) for x in (sources, receivers))
    subject = reading.model_or_data(model)
    found = krr_tf.parameters(subject, *places, out=out, overwrite=overwrite, device=device)
    if out:
        print("Wrote {}: {} x {} pairs in {} octaves.".format(out, *found.level_db.shape))
    else:
        print_parameters(found)


def plan(
    model: options.ModelPath,
    source: Annotated[Any, options.parsed(options.vector, "P", "x,y,z in metres.")],
    out: Annotated[Path, Option(metavar="FILE.png")],
    quantity: Annotated[
        str, Option(metavar="Q", help="level_db, c50_db, c80_db, drr_db, edt_s, t20_s or sti.")
    ] = "level_db",
    band: Annotated[
        Any,
        options.parsed(
            options.band, "LOW:HIGH", "The octaves centred there, in Hz. By default 500:1000."
        ),
    ] = None,
    height: Annotated[
        float | None, Option(metavar="Z", help="By default that of the receivers.")
    ] = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Draw a room parameter over the plan of the room."""
    protect_inputs(out, model)
    from krr_tf.plots import plot_map

    plot_map(
        krr_tf.load(model),
        source,
        quantity=quantity,
        band=band,
        height=height,
        out=out,
        overwrite=overwrite,
        device=device,
    )
    print(f"Wrote {out}.")
