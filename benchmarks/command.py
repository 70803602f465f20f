"""The command line that the benchmarks share."""

import argparse
import warnings
from collections.abc import Callable

from krr_tf import KrrWarning


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that are named on the command line, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    warnings.simplefilter("ignore", KrrWarning)
    for name in parser.parse_args().parts:
        by_name[name]()
