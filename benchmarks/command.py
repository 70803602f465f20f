"""The command line that the benchmarks share."""

import argparse
import warnings
from collections.abc import Callable

from krr_tf import KrrWarning


class MissingDataError(Exception):
    """A part needs data that is not in the repository."""


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that are named on the command line, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    warnings.simplefilter("ignore", KrrWarning)
    for name in parser.parse_args().parts:
        try:
            by_name[name]()
        except MissingDataError as missing:
            print(f"Skipped {name}: it needs {missing}. docs/results.md says where that is from.")
