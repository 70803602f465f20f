"""From measurements that each state their own positions to a grid of sources by receivers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from krr_tf.errors import KrrError
from krr_tf.measurements.checks.scatter import clouds
from krr_tf.measurements.records import Data
from krr_tf.measurements.spatial import SpatialResponses

_DECIMALS = 6  # of a metre: positions that agree to this are one


class Side(NamedTuple):
    """The sources, or the receivers, of a run of measurements."""

    positions: np.ndarray  # [n, 3], NaN where unknown
    indices: list[np.ndarray]  # for each measurement, those of its channels


def gather(groups: Iterable[np.ndarray]) -> Side:
    """Distinct positions [n, 3], in order of appearance, and the indices [k] of each group [k, 3].

    A group is the channels of one measurement. Two of them at one position stay apart.
    """
    found: dict[tuple[bytes, int], tuple[int, np.ndarray]] = {}  # a place's index and position
    known: dict[bytes, np.ndarray] = {}  # most groups are one array, again and again
    indices = []
    for group in groups:
        if (whole := group.tobytes()) not in known:
            own = zip(_channel_keys(group), group, strict=True)
            known[whole] = np.array([found.setdefault(key, (len(found), x))[0] for key, x in own])
        indices.append(known[whole])
    return Side(np.array([position for _, position in found.values()]), indices)


def _channel_keys(positions: np.ndarray) -> list[tuple[bytes, int]]:
    """The place of each of `positions`, and how many before it are there too."""
    # Adding zero turns -0.0 into 0.0, whose bytes differ.
    keys = [position.tobytes() for position in positions.round(_DECIMALS) + 0.0]
    return list(zip(keys, number_repeats(keys), strict=True))


def without_scatter(role: str, side: Side, other: Side) -> tuple[Side, list[str]]:
    """`side` with one position, the mean, for each cloud that a tracker left, and a note on it.

    Close positions stay apart if they are channels of one measurement, or if each was measured
    with most of the `other` side: such coordinates were written once, not read at each take.
    """
    positions, own = side.positions, np.arange(len(side.positions))
    if np.isnan(positions).any():
        return side, []
    # The second channel at one place joins only the second channels of other takes.
    turns = [turn for _, turn in _channel_keys(positions)]
    first = clouds(np.column_stack([positions, turns]))
    if (first == own).all():
        return side, []
    takes = _incidence(side)
    members = csr_array((np.ones(len(own)), (own, first)), (len(own), len(own)))
    distinct = ((takes @ members) > 1).sum(axis=0) > 0
    if not np.isnan(other.positions).any():
        partners = ((takes.T @ _incidence(other)) > 0).sum(axis=1)
        distinct |= np.bincount(first, partners > len(other.positions) / 2, len(own)) > 1
    kept, labels = np.unique(np.where(distinct[first], own, first), return_inverse=True)
    if len(kept) == len(own):
        return side, []
    sums = np.column_stack([np.bincount(labels, axis) for axis in positions.T])
    means = sums / np.bincount(labels)[:, None]
    widest = np.linalg.norm((positions - means[labels])[:, :3], axis=1).max()
    note = (
        f"The {len(own)} {role} positions scatter by up to {widest * 1e3:.2g} mm about "
        f"{len(kept)} place{'s' * (len(kept) > 1)}, and are gathered into their means."
    )
    return Side(means, [labels[indices] for indices in side.indices]), [note]


def _incidence(side: Side) -> csr_array:
    """[measurements, positions]: one where the measurement uses the position."""
    used, starts = np.concatenate(side.indices), np.cumsum([0, *map(len, side.indices)])
    return csr_array((np.ones(len(used)), used, starts), (len(side.indices), len(side.positions)))


def number_repeats(keys: Iterable[object]) -> list[int]:
    """For each key, how often it came before."""
    seen: Counter[object] = Counter()
    numbers = []
    for key in keys:
        numbers.append(seen[key])
        seen[key] += 1
    return numbers


def number_unknown(
    origin: Path, sources: Side, receivers: Side, labels: Sequence[str] | None = None
) -> Side:
    """Tell apart the sources of unknown position, by `labels` [measurements] or else by turns.

    Without labels, a second measurement at the same receivers is another source. That holds
    only if no take is missing.
    """
    unknown = np.isnan(sources.positions).any(axis=1)
    if not unknown.any():
        return sources
    takes = [
        (row, columns.tobytes())
        for rows, columns in zip(sources.indices, receivers.indices, strict=True)
        for row in rows.tolist()
    ]
    counts = {count for (row, _), count in Counter(takes).items() if unknown[row]}
    if labels is None and len(counts) > 1:
        raise KrrError(
            f"{origin} does not say where its sources are, and has {min(counts)} measurement(s) at "
            f"some receivers and {max(counts)} at others, so it is unclear which are of one "
            "source. Give the source positions or, in a table, a column source with their names."
        )
    turns: Sequence[object] = number_repeats(takes) if labels is None else labels
    keys = [
        (row, turn if unknown[row] else None) for (row, _), turn in zip(takes, turns, strict=True)
    ]
    distinct = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    ends = np.cumsum([len(rows) for rows in sources.indices[:-1]], dtype=int)
    rows = np.split(np.array([distinct[key] for key in keys]), ends)
    return Side(sources.positions[[row for row, _ in distinct]], rows)


def as_fields(sources: np.ndarray, receivers: np.ndarray) -> dict[str, Any]:
    """Those of a record, from rows of positions that may go on with angles."""
    fields: dict[str, Any] = {"sources_known": not np.isnan(sources).any()}
    for role, rows in {"source": sources, "receiver": receivers}.items():
        angles = np.nan_to_num(rows[:, 3:]) if rows.shape[1] > 3 else None
        fields |= {f"{role}s": rows[:, :3], f"{role}_angles": angles}
    return fields


def stated_sources(data: Data | SpatialResponses) -> np.ndarray:
    """Its sources [L, 3] as a file gives them: NaN for placeholders."""
    return data.sources * (1 if getattr(data, "sources_known", True) else np.nan)


def places(indices: np.ndarray) -> dict[int, list[int]]:
    """Where each value stands in `indices`."""
    found: dict[int, list[int]] = {}
    for place, index in enumerate(indices.tolist()):
        found.setdefault(index, []).append(place)
    return found


def repeats_note(counts: np.ndarray) -> list[str]:
    """What to tell of `counts` [L, M], the number of measurements of each pair."""
    note = (
        f"{np.sum(counts > 1)} of {counts.size} pairs were measured more than once (up to "
        f"{counts.max()} times); their repeats are averaged."
    )
    return [note] * int(counts.max() > 1)
