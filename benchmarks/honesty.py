"""The part of `benchmarks.accuracy` that sets the error figures beside the real error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import krr_tf
from benchmarks.reference import (
    REFERENCE,
    STUDY_TOP,
    classroom_data,
    office_data,
    office_split,
    room_data,
)
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.spectra import spectra, truncated

Split = tuple[Data, Data]


class Case(NamedTuple):
    room: str
    held_out: str
    split: Callable[[], Split]
    options: dict[str, float]


def without(read: Callable[[], Data], role: str, held: list[int]) -> Split:
    data = read()
    rest = np.setdiff1d(range(len(getattr(data, role))), held)
    return krr_tf.select(data, **{role: rest}), krr_tf.select(data, **{role: held})


def flawed() -> Split:
    return krr_tf.read_data(REFERENCE / "rooms/study-flawed/train.npz"), room_data("study")[1]


_OFFICE, _CLASSROOM = {"duration": 0.25}, {"duration": 0.5, "max_frequency": 2830}
READERS = {"office": office_data, "classroom": classroom_data}
_QUIET = {"office": (0.2, 0.4), "classroom": (0.9, 0.99)}  # s, in which there is only noise
CASES = [
    *(
        Case("office", f"{role} {held}", partial(without, office_data, role, held), _OFFICE)
        for role, held in [("sources", [4]), ("sources", [3]), ("receivers", [8, 15, 23])]
    ),
    Case("office", "two receivers in three", office_split, _OFFICE | {"max_frequency": 2830}),
    *(
        Case(
            "classroom", f"{role} {held}", partial(without, classroom_data, role, held), _CLASSROOM
        )
        for role, held in [
            ("sources", [2]),
            ("sources", [9]),
            ("receivers", [3, 6]),
            ("receivers", [2, 4]),
        ]
    ),
    *(
        Case(x, "test set", partial(room_data, x), {})
        for x in ("paper", "tilted", "furnished", "pentagon")
    ),
    Case("study", "test set", partial(room_data, "study"), {"max_frequency": STUDY_TOP}),
    Case("study-flawed", "test set", flawed, {"max_frequency": STUDY_TOP}),
]


def truth_of(model: krr_tf.Model, case: Case, test: Data) -> tuple[np.ndarray, np.ndarray]:
    """The test values [F, L, M], and the power [F] of the noise in each, from their tails."""
    if not isinstance(test, ImpulseResponses):
        return test.atf, np.zeros(len(test.frequencies))
    length = model.timing.length
    values = spectra(truncated(test, length / test.sample_rate), model.frequencies)
    if case.held_out == "test set":
        return values, np.zeros(len(values))
    # The room's own noise reaches neighbouring microphones alike, and is predicted like any sound.
    whole = READERS[case.room]()
    quiet = slice(*(round(x * test.sample_rate) for x in _QUIET[case.room]))
    tail = np.diff(whole.rir[:][..., quiet], 2, 1) / np.sqrt(6)
    window, inner = np.hanning(tail.shape[2]), whole.receivers[1:-1]
    noise = spectra(replace(whole, receivers=inner, rir=tail * window), model.frequencies)
    return values, np.mean(np.abs(noise) ** 2, (1, 2)) * length / np.sum(window**2)
