"""`krr-tf place`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_json, print_wrapped

_ROWS = 8
_APART = 0.3  # m: of places that were searched and are closer, only the best is printed


def place(
    model: options.ModelPath,
    receivers: Annotated[Path, Option(metavar="CSV", help="The seats, with columns x,y,z.")],
    sources: Annotated[
        Path | None, Option(metavar="CSV", help="The places. By default the measured region.")
    ] = None,
    count: Annotated[int, Option(metavar="N", help="Subwoofers, which play alike.")] = 1,
    band: Annotated[
        Any, options.parsed(options.band, "LOW:HIGH", "In Hz. By default 20:120.")
    ] = None,
    json: options.Json = False,
    out: Annotated[
        Path | None, Option(metavar="FILE.png", help="Draw the map and the curves.")
    ] = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Rank places for subwoofers by how evenly they serve the seats."""
    if out:
        protect_inputs(out, model, receivers, sources)
    seats = krr_tf.read_positions(receivers)
    places = krr_tf.read_positions(sources) if sources else None
    found = krr_tf.place(
        krr_tf.load(model),
        seats,
        places,
        count=count,
        band=band,
        out=out,
        overwrite=overwrite,
        device=device,
    )
    if json:
        print_json(vars(found))
        return
    print_wrapped(
        "The level's standard deviation over the {} seats, from {:.0f} to {:.0f} Hz. Only the part "
        "of the band in which the model is usable counts.".format(len(seats), *found.band)
    )
    shown: list[dict[str, Any]] = []
    for entry in found.ranking:
        if len(shown) < _ROWS and (sources or not any(_are_close(entry, x) for x in shown)):
            shown.append(entry)
            print(f"{len(shown):>14}  {_row(entry, entry is not shown[0])}")
    if found.best_measured:
        print(f"{'Best measured':>14}  {_row(found.best_measured, True)}")
    print("* The model cannot tell it from the first." + f"\nWrote {out}." * bool(out))


def _are_close(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return all(min(math.dist(x, y) for y in second["sources"]) < _APART for x in first["sources"])


def _row(entry: dict[str, Any], marked: bool) -> str:
    places = " and ".join("{:.2f},{:.2f},{:.2f}".format(*x) for x in entry["sources"])
    mark = "*" if marked and entry["like_best"] else " "
    return f"{entry['variation_db']:.2f} +- {entry['std_db']:.2f} dB {mark} {places}"
