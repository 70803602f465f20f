"""A WAV folder of responses that have directions."""

from pathlib import Path

import numpy as np

from krr_tf.formats.tables.positions import write_table
from krr_tf.formats.wav.audio import write_samples
from krr_tf.measurements.spatial import SpatialResponses


def write_listeners(folder: Path, data: SpatialResponses) -> None:
    """One file a pair, as a convolver takes it, and a table of the pairs."""
    digits, rows = [len(str(size - 1)) for size in data.rir.shape[:2]], []
    for source, listener in np.ndindex(data.rir.shape[:2]):
        name = f"source_{source:0{digits[0]}}_listener_{listener:0{digits[1]}}.wav"
        write_samples(folder / name, data.rir[source, listener].T, data.sample_rate)
        place = np.r_[data.sources[source], data.receivers[listener], data.yaw[listener]]
        rows.append([name, *place.tolist()])
    columns = [f"{body}_{axis}" for body in ("source", "listener") for axis in "xyz"]
    write_table(folder / "listeners.csv", ["file", *columns, "yaw"], rows)
