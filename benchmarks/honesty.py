"""The parts of `benchmarks.accuracy` that set the error figures beside the real error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import krr_tf
from benchmarks.reference import (
    STUDY_TOP,
    classroom_data,
    office_data,
    office_split,
    reference,
    room_data,
    row,
)
from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.spectra import spectra, truncated
from krr_tf.model.usable import usable_at
from krr_tf.uses.evaluation import device_spread, expected_on, place_of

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
    return krr_tf.read_data(reference("rooms/study-flawed/train.npz")), room_data("study")[1]


_OFFICE, _CLASSROOM = {"duration": 0.25}, {"duration": 0.5, "max_frequency": 2830}
READERS = {"office": office_data, "classroom": classroom_data}
_QUIET = {"office": (0.2, 0.4), "classroom": (0.9, 0.99)}  # s, in which there is only noise
CASES = [
    *(
        Case("office", f"{role} {held}", partial(without, office_data, role, held), _OFFICE)
        for role, held in [*(("sources", [x]) for x in (4, 1, 3, 5, 7)), ("receivers", [8, 15, 23])]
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


class Score(NamedTuple):
    real: np.ndarray  # [O], dB, by octave
    expected: np.ndarray  # [O], with the test data's noise
    worst_usable: float  # dB, of the real error in any octave's part that is called usable
    covered: float  # the share of test values in the 90% disc


def score(case: Case, kernel: str) -> Score:
    train, test = case.split()
    model = krr_tf.fit(train, kernel=kernel, **case.options)
    hertz, (truth, noise) = model.frequencies, truth_of(model, case, test)
    predicted = krr_tf.predict(model, test.sources, test.receivers).atf
    error, power = (np.mean(np.abs(x) ** 2, (1, 2)) for x in (predicted - truth, truth))
    expected = 10 ** (expected_on(model, test) / 10) * (power - noise).clip(0) + noise
    low, high = usable_at(model, place_of(model, test)) or (0, 0)

    def by_octave(values: np.ndarray, within: np.ndarray) -> np.ndarray:
        octaves = np.round(np.log2(hertz.clip(1) / 125))
        parts = (within & (octaves == x) for x in np.unique(octaves[within & (octaves >= 0)]))
        return np.array([10 * np.log10(values[x].sum() / power[x].sum()) for x in parts])

    some = evenly(np.flatnonzero(hertz >= 88), 16)
    places = test.sources[:40], test.receivers[:40]
    result = krr_tf.predict(model, *places, frequencies=hertz[some], std=True)
    unlike = device_spread(model, test)[some, None, None] * np.abs(result.atf) ** 2
    disc = np.log(10) * (result.std**2 + noise[some, None, None] + unlike)
    return Score(
        by_octave(error, hertz > 0),
        by_octave(expected, hertz > 0),
        by_octave(error, (hertz >= low) & (hertz <= high)).max(initial=-np.inf),
        np.mean(np.abs(result.atf - truth[some, :40, :40]) ** 2 < disc),
    )


def honesty(kernel: str) -> None:
    print(f"{kernel}: the real error by octave from 125 Hz, or from the lowest that the data")
    print("holds, and the expected one less it")
    rooms: dict[str, list[Score]] = {}
    for case in CASES:
        rooms.setdefault(case.room, []).append(found := score(case, kernel))
        print(f"{case.room}, {case.held_out}: {found.covered:.0%} in the 90% disc")
        row("real", found.real)
        row("expected less real", found.expected - found.real)
    print("lowest of expected less real; its mean size; worst usable octave; % in the disc")
    for room, scores in {**rooms, "all": [x for own in rooms.values() for x in own]}.items():
        misses = np.concatenate([x.expected - x.real for x in scores])
        worst, covered = max(x.worst_usable for x in scores), np.mean([x.covered for x in scores])
        row(room, [misses.min(), np.abs(misses).mean(), worst, 100 * covered])


def honesty_specular() -> None:
    honesty("specular")


def honesty_uniform() -> None:
    honesty("uniform")


def honesty_adaptive() -> None:
    honesty("adaptive")


PARTS = (honesty_specular, honesty_uniform, honesty_adaptive)
