"""The commands, and how a mistake or a warning reaches the terminal."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

import krr_tf
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.system.machine import environment
from krr_tf.system.memory import exhaustion_explained

from . import (
    calibrate,
    compare,
    demo,
    evaluate,
    fit,
    inspect,
    place,
    predict,
    report,
    reproduce,
    room,
    simulate,
    suggest,
)

app = typer.Typer(
    help="Predict a room's response between any source and any receiver from a few dozen of each. "
    "Units are metres, hertz and seconds.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback(invoke_without_command=True)
def _before_any_command(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"krr-tf {krr_tf.__version__}")
        raise typer.Exit


def _with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer must see it: with the fields of each group of options in its place."""
    groups: dict[str, Any] = {}
    flat: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
        flat += signature(groups[name]).parameters.values() if name in groups else [parameter]

    @wraps(command)
    def grouped(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    vars(grouped)["__signature__"] = Signature(
        [x.replace(kind=Parameter.KEYWORD_ONLY) for x in flat]
    )
    return grouped


for command in (
    demo.demo,
    simulate.simulate,
    inspect.inspect,
    calibrate.calibrate,
    fit.fit,
    evaluate.evaluate,
    compare.compare,
    predict.predict,
    predict.auralize,
    predict.export,
    room.parameters,
    place.place,
    suggest.suggest,
    reproduce.reproduce,
    report.report,
):
    app.command()(_with_groups(command))
app.command("map")(room.plan)


def run() -> None:
    """A user's mistake gives one message and exit status 2."""
    show, shown = warnings.showwarning, set()

    def show_plainly(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, KrrWarning):
            show(message, category, *where)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_plainly  # type: ignore[assignment]
        try:
            # Keras would otherwise load the user's backend too, which no command uses.
            with environment(KERAS_BACKEND="tensorflow"), exhaustion_explained():
                app(prog_name="krr-tf")
        except (KrrError, OSError, MemoryError) as error:
            print(f"Error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            sys.exit(2)
