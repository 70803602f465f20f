import re
from dataclasses import replace

import numpy as np
import pytest

from krr_tf.formats.reading import read_data
from krr_tf.measurements.checks.diagnosis import diagnose, resolvable_frequency
from krr_tf.measurements.records import ImpulseResponses, LazyResponses, TransferFunctions
from krr_tf.measurements.selection import select
from krr_tf.measurements.spectra import truncated
from krr_tf.simulation.rooms import simulate
from tests.independent import LATENCY, ROOMS, as_spectra, independent

NO_TEST = {"test_sources": 1, "test_receivers": 1}


@pytest.fixture(scope="module")
def simulated():
    return simulate(rir=True, duration=0.2, max_order=12, sources=12, receivers=16, **NO_TEST)[0]


@pytest.fixture(scope="module")
def office(shared):
    data = truncated(read_data(shared / "measured/office"), 0.25)
    return replace(data, rir=data.rir[:], sound_speed=340.0)


@pytest.fixture(scope="module")
def rendered():
    """By pyroomacoustics, less its latency."""
    data = independent("tilted")[0]
    return replace(data, rir=data.rir[..., LATENCY:])


@pytest.fixture(scope="module", params=["simulated", "rendered", "office"])
def responses(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def spectra():
    return simulate(max_order=8, sources=20, receivers=20, **NO_TEST)[0]


def check(data, **changes):
    changed = replace(data, **changes)
    return diagnose(changed, changed.sound_speed)


def only_warning(data, **changes):
    (warning,) = check(data, **changes).warnings
    assert warning.startswith(data.origin)
    return warning


def assert_clean(data):
    found = check(data)
    assert (found.warnings, found.notes, found.latency) == ((), (), 0)
    assert found.measured.all()


def delayed(rir, samples):
    length = 2 * rir.shape[2]
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(length) * samples)
    return np.fft.irfft(np.fft.rfft(rir, length) * turn)[..., : rir.shape[2]]


def test_sound_responses_raise_no_alarm(responses):
    assert_clean(responses)
    assert_clean(select(responses, None, slice(1, None, 3)))
    for index in range(9):
        assert check(select(responses, [index])).warnings == ()
        assert check(select(responses, None, [index])).warnings == ()
        assert check(select(responses, [index], [index])).warnings == ()


def test_the_simulated_room_has_reflections_stronger_than_its_direct_sound(simulated):
    distances = np.linalg.norm(simulated.sources[:, None] - simulated.receivers, axis=2)
    late = np.abs(simulated.rir).argmax(axis=2) > distances / 343 * 4000 + 3
    assert late.mean() > 0.5


@pytest.mark.parametrize("layout", ["ball", "line", "plane"])
@pytest.mark.parametrize("snr", [0, 10, np.inf])
def test_noisy_arrays_near_the_floor_raise_no_alarm(layout, snr):
    settings = {"source_center": (1, 1, -1.1), "receiver_center": (-1, 0, -1.1), "max_order": 6}
    settings |= {"layout": layout, "snr": snr, "sources": 5, "receivers": 12, **NO_TEST}
    assert check(simulate(rir=True, duration=0.1, **settings)[0]).warnings == ()
    assert check(simulate(**settings)[0]).warnings == ()


@pytest.mark.parametrize("room", ROOMS)
def test_another_simulators_rooms_are_clean_and_their_conjugates_are_not(room):
    for responses in independent(room):
        data = as_spectra(responses, np.arange(100.0, 1601, 150))
        assert_clean(data)
        assert_clean(select(data, [0]))
    if room != "box":  # whose hard walls leave too little direct sound to tell
        data = as_spectra(independent(room)[0], data.frequencies)
        assert "opposite sign" in only_warning(data, atf=data.atf.conj())


@pytest.mark.parametrize("samples", [2.5, 100.3, -10])
def test_a_latency_is_found_to_a_fraction_of_a_sample(simulated, samples):
    found = check(simulated, rir=delayed(simulated.rir, samples))
    assert found.latency * 4000 == pytest.approx(samples, abs=0.1)
    assert found.warnings == ()
    assert "latency" in found.notes[0]


def test_a_long_latency_and_a_gain_raise_no_alarm(office):
    third = select(office, None, slice(1, None, 3))
    found = check(third, rir=100 * np.pad(third.rir, [(0, 0), (0, 0), (5000, 0)]))
    assert found.latency * 48000 == pytest.approx(5000, abs=1)
    assert found.warnings == ()


@pytest.mark.parametrize(
    ("sources", "receivers", "finding"),
    [
        (100, 100, "the positions seem to be in centimetres"),
        (1 / 0.3048, 1 / 0.3048, "the positions seem to be in feet"),
        (1, 1000, "the receiver positions seem to be in millimetres"),
        (0.01, 0.01, "100 times too small"),
    ],
)
def test_a_wrong_unit_is_named(responses, sources, receivers, finding):
    scaled = {"sources": responses.sources * sources, "receivers": responses.receivers * receivers}
    assert finding in only_warning(responses, **scaled)


def test_one_pair_too_far_apart_for_its_response_is_reported(simulated):
    pair = select(simulated, [0], [0])
    assert "cannot cross" in only_warning(pair, sources=pair.sources * 1000)


@pytest.mark.parametrize("role", ["sources", "receivers"])
def test_shuffled_channels_are_reported_and_leave_the_latency_right(responses, role):
    shuffled = {role: np.random.default_rng(0).permutation(getattr(responses, role))}
    late = np.pad(responses.rir, [(0, 0), (0, 0), (300, 0)])
    found = check(responses, rir=late, **shuffled)
    assert re.search(f"{role} .* wrong order", found.warnings[0])
    assert found.latency * responses.sample_rate == pytest.approx(300, abs=1)


def test_two_swapped_channels_are_named(responses):
    distances = np.linalg.norm(responses.receivers - responses.sources[0], axis=1)
    pair = sorted([distances.argmin(), distances.argmax()])
    rir = responses.rir.copy()
    rir[:, pair] = rir[:, pair[::-1]]
    assert f"receivers {pair[0]} and {pair[1]} seem" in only_warning(responses, rir=rir)


def test_responses_without_a_common_time_origin_are_reported(responses):
    rng = np.random.default_rng(0)
    rir = np.apply_along_axis(lambda row: np.roll(row, rng.integers(200)), 2, responses.rir)
    assert "do not follow the distances" in only_warning(responses, rir=rir)


@pytest.mark.parametrize("factor", [0.88, 1.1])
def test_a_wrong_sound_speed_is_estimated(responses, factor):
    warning = only_warning(responses, sound_speed=responses.sound_speed * factor)
    estimate = float(re.search(r"travel at (\d+) m/s", warning)[1])
    assert estimate == pytest.approx(responses.sound_speed, rel=0.025)


@pytest.mark.parametrize("known", [True, False])
def test_time_reversal_is_reported(responses, known):
    conjugate = np.fft.irfft(np.fft.rfft(responses.rir).conj())
    assert "reversed in time" in only_warning(responses, rir=conjugate, sources_known=known)


@pytest.mark.parametrize("full_scale", [None, 1.0])
def test_clipping_is_reported_and_normalising_is_not(responses, full_scale):
    normalised = responses.rir / np.abs(responses.rir).max(axis=(1, 2), keepdims=True)
    assert check(responses, rir=normalised, full_scale=full_scale).warnings == ()
    clipped = np.clip(2 * normalised, -1, 1)
    assert "clipped" in only_warning(responses, rir=clipped, full_scale=full_scale)


def test_missing_and_dead_responses_are_left_out(responses):
    rir = responses.rir.copy()
    rir[:, 2] = np.random.default_rng(0).normal(0, rir[..., -100:].std(), rir[:, 2].shape)
    rir[:, 5], rir[3], rir[0, 7, 10] = 0.001, 0, np.nan
    found = check(responses, rir=rir)
    expected = np.ones(rir.shape[:2], bool)
    expected[:, [2, 5]] = expected[3] = expected[0, 7] = False
    np.testing.assert_array_equal(found.measured, expected)
    assert "source 0 to receiver 7" in found.notes[0]
    assert "source 3; receivers 2 and 5" in found.notes[1]
    assert found.warnings == ()


@pytest.mark.parametrize("samples", [1, 5, 800])
@pytest.mark.parametrize("value", [0.0, np.nan])
def test_responses_with_nothing_in_them_are_all_left_out(simulated, samples, value):
    found = check(simulated, rir=np.full((12, 16, samples), value))
    assert not found.measured.any()
    assert (found.latency, found.warnings) == (0, ())


def test_unknown_sources_skip_what_needs_distances(simulated, spectra):
    for data in (replace(simulated, rir=delayed(simulated.rir, 50)), spectra):
        assert_clean(replace(data, sources=data.sources * np.nan, sources_known=False))


def test_responses_are_read_once(simulated):
    reads = []

    def read(rows, columns):
        reads.extend(rows)
        return simulated.rir[np.ix_(rows, columns)]

    check(simulated, rir=LazyResponses(simulated.rir.shape, read, "a file"))
    assert reads == list(range(12))


def test_repeated_positions_are_noted(spectra):
    found = check(select(spectra, None, [0, 1, 2, 3, 1]))
    assert found.notes == ("Repeated positions: receiver 4, at the same place as receiver 1.",)


def test_the_sign_of_transfer_functions_is_judged_under_any_gain(spectra):
    gains = 30 * np.exp(1j * np.arange(16) ** 2)[:, None, None]
    assert_clean(replace(spectra, atf=gains * spectra.atf))
    assert "opposite sign" in only_warning(spectra, atf=gains * spectra.atf.conj())


def test_the_unit_of_transfer_functions_is_named(spectra):
    scaled = {"sources": spectra.sources * 1000, "receivers": spectra.receivers * 1000}
    assert "millimetres" in only_warning(spectra, **scaled)


def test_missing_and_dead_transfer_functions_are_left_out(spectra):
    atf = spectra.atf.copy()
    atf[:, :, 4] *= 1e-3
    atf[:, 1, 2], atf[:, 6, 6], atf[:, 7, 7], atf[3, 9, 9] = np.nan, 0, 0.01, np.nan
    found = check(spectra, atf=atf)
    expected = np.ones((20, 20), bool)
    expected[:, 4] = expected[[1, 6, 7], [2, 6, 7]] = False
    np.testing.assert_array_equal(found.measured, expected)
    assert len(found.notes) == 3
    assert found.warnings == ()


LINE = np.outer(np.arange(11), [0.09, 0, 0])
GRID = np.mgrid[:5, :5, :1].reshape(3, -1).T * 0.09
POINT = np.array([[3.0, 3.0, 3.0]])


@pytest.mark.parametrize(
    "array",
    [LINE, LINE[:2], GRID, np.repeat(LINE, 3, axis=0), np.vstack([GRID, GRID + 0.004])],
    ids=["line", "two", "grid", "repeated", "two layers"],
)
@pytest.mark.parametrize("other", [POINT, 4 * LINE + POINT], ids=["single", "sparse"])
def test_the_denser_array_sets_the_resolvable_frequency(array, other):
    for sources, receivers in ((array, other), (other, array)):
        data = ImpulseResponses(
            sources, receivers, 8000, np.ones((len(sources), len(receivers), 1))
        )
        assert resolvable_frequency(data, 340) == pytest.approx(340 / 0.18)


def test_the_papers_arrays_resolve_its_band_and_one_pair_has_no_limit():
    assert 1600 < resolvable_frequency(simulate([100], max_order=0, **NO_TEST)[0], 343) < 1900
    pair = TransferFunctions(POINT, LINE[:1], [100], np.ones((1, 1, 1)))
    assert resolvable_frequency(pair, 343) == np.inf


@pytest.mark.parametrize("known", [True, False])
def test_an_echo_of_distortion_is_noted_and_moves_no_onset(responses, known):
    rate, plain = responses.sample_rate, check(responses).features.onset
    lead, ahead = round(0.3 * rate), round(0.15 * rate)
    rir = np.pad(responses.rir, [(0, 0), (0, 0), (lead, 0)])
    rir[:3] += 0.3 * np.roll(rir[:3], -ahead, 2)
    found = check(responses, rir=rir, sources_known=known)
    assert found.warnings == ()
    assert np.nanquantile(np.abs(found.features.onset - lead - plain), 0.95) < 0.1
    assert found.latency * rate == pytest.approx(lead * known, abs=1)
    assert re.search("echo .* of sources 0, 1 and 2 by 15[0-4] ms, 1[01] dB below", found.notes[-1])


def test_padding_is_found_and_changes_no_feature(responses):
    length = responses.rir.shape[2]
    plain = check(responses)
    padded = check(responses, rir=np.pad(responses.rir, [(0, 0), (0, 0), (0, 3 * length)]))
    assert (plain.recorded, padded.notes) == ((0, 1), ())
    assert padded.recorded == pytest.approx((0, 0.25), abs=1e-3)
    for name in ("onset", "rise", "fall"):
        values = (getattr(x.features, name) for x in (plain, padded))
        np.testing.assert_allclose(*values, rtol=0.05, atol=0.1)
