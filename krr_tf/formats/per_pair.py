"""Folders with a file for each pair, as convolvers and REW take them."""

from pathlib import Path

import numpy as np

from krr_tf.formats.gathering import stated_sources
from krr_tf.formats.tables.positions import write_table
from krr_tf.formats.text.curves import write_curve
from krr_tf.formats.wav.audio import write_samples
from krr_tf.measurements.placement import REACH
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions, pieces
from krr_tf.measurements.spatial import SpatialResponses

_SILENT = 1e-6  # of a response's energy: a lead-in holds less


def write_listeners(folder: Path, data: SpatialResponses) -> None:
    names = _listed(folder / "listeners.csv", data, "listener", ".wav", {"yaw": data.yaw})
    for pair, name in names.items():
        write_samples(folder / name, data.rir[pair].T, data.sample_rate)


def write_mono(folder: Path, data: ImpulseResponses) -> None:
    """One lead-in is cut off all alike."""
    names = _listed(folder / "pairs.csv", data, "receiver", ".wav", _speed(data))
    cut = _lead_in(data)
    for some, block in pieces(data):
        for row, column in np.ndindex(block.shape[:2]):
            name = names[some.start + row, column]
            write_samples(folder / name, block[row, column, cut:], data.sample_rate)


def write_frd(folder: Path, data: TransferFunctions) -> None:
    """Pairs that were not measured get no file."""
    measured = ~np.isnan(data.atf).any(0)
    names = _listed(folder / "pairs.csv", data, "receiver", ".frd", _speed(data), measured)
    for pair, name in names.items():
        write_pair(folder / name, data, *pair)


def write_pair(path: Path, data: TransferFunctions, row: int = 0, column: int = 0) -> None:
    places = {"Source": data.sources[row], "Receiver": data.receivers[column]}
    remarks = ["{} at {:g}, {:g}, {:g} m".format(role, *x) for role, x in places.items()]
    write_curve(path, data.frequencies, data.atf[:, row, column], ["Written by krr-tf", *remarks])


def _speed(data: Data) -> dict[str, np.ndarray]:
    speeds = np.full(len(data.receivers), data.sound_speed)
    return {"sound_speed": speeds} if data.sound_speed else {}


def _listed(
    table: Path,
    data: Data | SpatialResponses,
    role: str,
    suffix: str,
    more: dict[str, np.ndarray],
    kept: np.ndarray | None = None,
) -> dict[tuple[int, int], str]:
    """The names of the pairs that are `kept` [L, M]. The `table` gets them, and `more` [M]."""
    grid = len(data.sources), len(data.receivers)
    first, second = (len(str(size - 1)) for size in grid)
    pairs = np.argwhere(np.ones(grid) if kept is None else kept).tolist()
    names = {(i, j): f"source_{i:0{first}}_{role}_{j:0{second}}{suffix}" for i, j in pairs}
    ends = np.column_stack([data.receivers, *more.values()]).tolist()
    headings, starts = ["source_x", "source_y", "source_z"], data.sources.tolist()
    if np.isnan(stated_sources(data)).any():
        headings, starts = ["source"], [[i] for i in range(grid[0])]
    rows = ([name, *starts[i], *ends[j]] for (i, j), name in names.items())
    write_table(table, ["file", *headings, *(f"{role}_{axis}" for axis in "xyz"), *more], rows)
    return names


def _lead_in(data: ImpulseResponses) -> int:
    """The samples before the first sound of any pair."""
    firsts, reach = [], round(REACH * data.sample_rate)
    for _, block in pieces(data):
        for power in block.reshape(-1, block.shape[2]) ** 2:
            if power.max() > 0:
                ahead = power[: power.argmax() + 1]
                start = np.argmax(ahead > power.max() / 100)
                # A band's edge rings ahead of the sound, for about as long as that takes to rise.
                rise = np.argmax(ahead > power.max() / 2) - start + 1
                quiet = np.searchsorted(np.cumsum(ahead), _SILENT * power.sum())
                firsts.append(max(int(quiet), int(start) - min(16 * int(rise), reach)))
    return int(min(firsts, default=0))
