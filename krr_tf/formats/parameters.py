"""Room parameters as a table or as named arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_file, check_file_output


def check_parameters_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".csv", ".npz"):
        raise KrrError(f"{path} must end in .csv or .npz.")
    check_file_output(path, overwrite)


def write_parameters(
    path: Path,
    sources: np.ndarray,
    receivers: np.ndarray,
    frequencies: np.ndarray,
    values: dict[str, Any],
    overwrite: bool,
) -> None:
    """Each of `values` is [L, M, B] or [L, M]. A table has a row for each pair and octave."""
    with atomic_file(path, overwrite) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            np.savez(
                stream, sources=sources, receivers=receivers, frequencies=frequencies, **values
            )
            return
        i, j, b = np.indices((len(sources), len(receivers), len(frequencies))).reshape(3, -1)
        places = [f"{side}_{axis}" for side in ("source", "receiver") for axis in "xyz"]
        header = ",".join(["source", "receiver", *places, "frequency", *values])
        columns = [x[(i, j, b)[: x.ndim]] for x in values.values()]
        table = np.column_stack([i, j, sources[i], receivers[j], frequencies[b], *columns])
        formats = ["%d"] * 2 + ["%.10g"] * 7 + ["%.5g"] * len(columns)
        np.savetxt(stream, table, formats, ",", header=header, comments="")
