from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist, pdist

from krr_tf.errors import KrrError
from krr_tf.measurements.checks.quantities import rate_warning
from krr_tf.measurements.records import ImpulseResponses, TransferFunctions, pieces
from krr_tf.measurements.selection import select

SOURCES = [[0, 0, 0], [1, 0, 0], [2, 0, 0]]
RECEIVERS = [[0, 1, 0], [0, 2, 0]]
VALUES = np.arange(24.0).reshape(3, 2, 4)
SPECTRA = TransferFunctions(SOURCES, RECEIVERS, [0, 100, 50, 200], VALUES.transpose(2, 0, 1))
RESPONSES = ImpulseResponses(SOURCES, RECEIVERS, 8000, VALUES.tolist())


class OnDisk:
    """Responses that record which sources are asked for."""

    def __init__(self, values):
        self.values, self.shape, self.asked = values, values.shape, []

    def __getitem__(self, sources):
        self.asked += range(len(self.values))[sources]
        return self.values[sources]


def test_lists_and_integers_are_coerced():
    assert SPECTRA.sources.dtype == SPECTRA.frequencies.dtype == RESPONSES.rir.dtype == np.float64
    assert SPECTRA.atf.dtype == np.complex128
    assert type(RESPONSES.sample_rate) is float


@pytest.mark.parametrize(
    ("data", "change", "cause"),
    [
        (SPECTRA, {"sources": [[0, 0], [1, 0], [2, 0]]}, r"sources has shape \(3, 2\)"),
        (SPECTRA, {"sources": [[0, 0, 0], [1, 0]]}, "rows of sources differ"),
        (SPECTRA, {"sources": np.full((3, 3), np.nan)}, "source 0 is not finite"),
        (SPECTRA, {"receivers": [[0, 0, 0], [0, np.inf, 0]]}, "receiver 1 is not finite"),
        (SPECTRA, {"receivers": [["a", "b", "c"]]}, "must hold real numbers"),
        (SPECTRA, {"frequencies": [1, 2, 3, -4]}, "not negative; one is -4"),
        (SPECTRA, {"frequencies": [1, 2, 3, 2]}, "2 Hz is listed 2 times"),
        (SPECTRA, {"atf": VALUES}, r"atf has shape \(3, 2, 4\).*\(4, 3, 2\)"),
        (SPECTRA, {"atf": np.full((4, 3, 2), complex(0, np.inf))}, "atf holds infinite"),
        (SPECTRA, {"std": np.ones(3)}, "std has shape"),
        (SPECTRA, {"sound_speed": 0}, "sound_speed must be one positive number, not 0"),
        (RESPONSES, {"sample_rate": np.nan}, "sample_rate must be one positive number"),
        (RESPONSES, {"rir": VALUES[:2]}, r"rir has shape \(2, 2, 4\)"),
        (RESPONSES, {"rir": VALUES[..., :0]}, "rir has shape"),
        (RESPONSES, {"rir": 1j * VALUES}, "rir must hold real numbers"),
        (RESPONSES, {"rir": VALUES - np.inf}, "rir holds infinite"),
    ],
)
def test_bad_fields_are_named(data, change, cause):
    with pytest.raises(KrrError, match=f"^hall.npz: .*{cause}"):
        replace(data, origin="hall.npz", **change)


def test_select_keeps_values_with_their_positions():
    chosen = select(replace(SPECTRA, std=SPECTRA.atf.real), [2, 0], slice(1, None))
    assert_array_equal(chosen.sources, [[2, 0, 0], [0, 0, 0]])
    assert_array_equal(chosen.receivers, [[0, 2, 0]])
    assert_array_equal(chosen.atf[1], [[21], [5]])
    assert_array_equal(chosen.std[1], [[21], [5]])
    assert_array_equal(select(RESPONSES, range(1, 3), [-2]).rir, VALUES[1:, :1])


def test_select_reads_nothing_until_asked_and_then_only_its_sources():
    stored = OnDisk(VALUES)
    chosen = select(select(replace(RESPONSES, rir=stored), [2, 1, 0]), [0, 2], [1])
    assert stored.asked == []
    assert_array_equal(chosen.rir[:], VALUES[[2, 0]][:, [1]])
    assert stored.asked == [2, 0]


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ([3], "no source 3: its sources are numbered 0 to 2"),
        ([], "leaves none"),
        (slice(5, 9), "leaves none"),
        ([0.5], "whole numbers"),
    ],
)
def test_a_bad_selection_is_explained(selection, cause):
    with pytest.raises(KrrError, match=cause):
        select(RESPONSES, sources=selection)


@pytest.mark.parametrize(
    ("size", "bounds"), [(128, [(0, 2), (2, 3)]), (1, [(0, 1), (1, 2), (2, 3)])]
)
def test_pieces_are_bounded_but_hold_a_source(monkeypatch, size, bounds):
    monkeypatch.setattr("krr_tf.measurements.records.PIECE_BYTES", size)
    found = list(pieces(RESPONSES))
    assert [(sources.start, sources.stop) for sources, _ in found] == bounds
    assert_array_equal(np.concatenate([block for _, block in found]), VALUES)


def test_responses_on_disk_are_checked_as_they_are_read():
    data = replace(RESPONSES, rir=OnDisk(np.where(VALUES == 23, np.inf, VALUES)))
    assert_array_equal(data.rir[:2], VALUES[:2])
    with pytest.raises(KrrError, match="infinite"):
        list(pieces(data))


def test_placeholders_are_far_apart_and_survive_selection():
    unknown = np.full((300, 3), np.nan)
    data = ImpulseResponses(unknown, RECEIVERS, 8000, np.ones((300, 2, 1)), sources_known=False)
    assert pdist(data.sources).min() == 300
    assert cdist(data.sources, data.receivers).min() > 250
    chosen = select(data, [7], [0])
    assert_array_equal(chosen.sources, data.sources[[7]])
    assert (chosen.sources_known, len(chosen.notes)) == (False, 1)


@pytest.mark.parametrize(
    ("rate", "samples", "warned"),
    [(200, 400, False), (250, 2500, False), (192, 96_000, True), (48, 256, True), (1e7, 99, True)],
)
def test_a_low_sample_rate_is_of_the_bass_or_in_kilohertz(rate, samples, warned):
    assert bool(rate_warning(rate, samples)) == warned
