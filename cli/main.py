"""The commands, and how a mistake or a warning reaches the terminal."""

import sys
import warnings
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


def _print_version(asked: bool) -> None:
    if asked:
        print(f"krr-tf {krr_tf.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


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
    app.command()(command)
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
        except KrrError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except (OSError, MemoryError) as error:  # the system's refusal, with the file if any
            print(f"Error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            sys.exit(2)
