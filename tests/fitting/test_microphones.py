"""Fits of directional devices. The truth is pyroomacoustics, with its own patterns."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from benchmarks.devices import b_format, heard_in_box, six_positions
from benchmarks.rigs import draw_rig
from krr_tf import ImpulseResponses, KrrError, KrrWarning
from krr_tf.acoustics.microphones import CAPSULES, encoding
from krr_tf.acoustics.polar import angles_along, frames_of
from krr_tf.runtime import tf
from tests.rooms import ball, difference_db

SIZE, RATE, SAMPLES = [7.0, 6.0, 5.0], 8000, 2400
SOURCES = np.array([[1.6, 1.5, 2.0], [5.6, 1.7, 3.0], [1.8, 4.6, 2.9], [5.4, 4.4, 1.7]])
CENTRE, RNG = np.array([3.6, 3.1, 2.4]), np.random.default_rng(0)
NEW = ball(6, CENTRE, 0.07, RNG)


def heard(places, patterns):
    each = [heard_in_box(SIZE, x, places, patterns, RATE, 3, samples=SAMPLES) for x in SOURCES]
    return np.array(each) + 1e-4 * np.std(each) * RNG.normal(size=np.shape(each))


def responses(places, rir, **devices):
    return ImpulseResponses(SOURCES, places, RATE, rir, 343, **devices)


def in_band(rir, low=400, high=800):
    """The simulator's patterns have no near field, so the bass is left out."""
    return np.fft.rfft(rir)[..., low * SAMPLES // RATE : high * SAMPLES // RATE]


@pytest.fixture(scope="module")
def truth():
    return heard(NEW, b_format([np.eye(3)] * len(NEW)))


def error_db(model, truth, channels=slice(1)):
    ours = krr_tf.predict(model, SOURCES, NEW, rir=True, ambisonics=1).rir
    return difference_db(*(in_band(x[:, :, channels]) for x in (ours, truth)))


ANGLES = np.array([[40.0, -15.0, 25.0]])


@pytest.fixture(scope="module")
def one():
    return responses(
        [CENTRE],
        heard([CENTRE], b_format(frames_of(ANGLES))),
        microphone="ambix",
        receiver_angles=ANGLES,
    )


@pytest.fixture(scope="module")
def model(one):
    with warnings.catch_warnings(action="error", category=KrrWarning):
        return krr_tf.fit(one, max_frequency=1000)


def test_one_microphone_predicts_its_region_and_knows_how_well(one, model, truth):
    pressure = krr_tf.fit(responses([CENTRE], one.rir[:, :, 0]), max_frequency=1000)
    assert error_db(model, truth) < min(-19, error_db(pressure, truth) - 10)
    for test in (responses(NEW, truth[:, :, 0]), responses(NEW, truth, microphone="ambix")):
        result = krr_tf.evaluate(model, test, frequencies=np.arange(400, 800, 10))
        assert -3 < np.median(result.expected_nmse_db - result.nmse_db) < 6


def test_its_own_channels_come_back_in_the_rooms_frame(model, tmp_path):
    true = heard([CENTRE], b_format([np.eye(3)]))
    krr_tf.save(model, tmp_path / "model")
    stored = krr_tf.load(tmp_path / "model")
    whole = krr_tf.predict(stored, SOURCES, CENTRE, rir=True, ambisonics=2, full_band=True).rir
    assert difference_db(whole[:, :, :4], true) < -30
    fitted = krr_tf.predict(stored, SOURCES, CENTRE, rir=True, ambisonics=1).rir
    assert difference_db(in_band(fitted), in_band(true)) < -30


def test_the_report_the_export_and_the_rest_follow(one, model, truth, tmp_path):
    page = krr_tf.report(model, tmp_path / "a.html", test=responses(NEW, truth, microphone="ambix"))
    assert "test" in page.read_text() and krr_tf.summarize(model)["microphone"] == "ambix"
    served = tf.saved_model.load(str(krr_tf.export(model, tmp_path / "served", ambisonics=1)))
    found = served.signatures["ambisonic_impulse_response"](source=SOURCES[:1], receiver=NEW[:1])
    ours = krr_tf.predict(model, SOURCES[:1], NEW[:1], rir=True, ambisonics=1).rir
    assert difference_db(found["rir"].numpy(), ours[0]) < -100
    assert np.linalg.norm(krr_tf.suggest(model, 2) - CENTRE, axis=1).max() < 0.11
    ours = krr_tf.predict(model, SOURCES, [CENTRE, *NEW], frequencies=[700, 800, 900], std=True)
    errors = ours.atf[..., 1:] - np.fft.rfft(truth[:, :, 0])[..., 210:271:30].transpose(2, 0, 1)
    assert 0.8 < np.linalg.norm(ours.std[..., 1:]) / np.linalg.norm(errors) < 2
    assert np.all(ours.std[..., 0] < ours.std.max(2) / 1.4)
    measured = krr_tf.parameters(one).c50_db
    np.testing.assert_allclose(
        krr_tf.parameters(model, SOURCES, CENTRE).c50_db[..., 3:5], measured[..., 3:5], atol=1
    )


def test_a_noisy_channel_spoils_no_other(truth):
    places = ball(3, CENTRE, 0.08, np.random.default_rng(1))
    rir = heard(places, b_format([np.eye(3)] * 3))
    rir[:, :, 2] += 3 * rir.std() * RNG.normal(size=rir[:, :, 2].shape)
    model = krr_tf.fit(responses(places, rir, microphone="ambix"), max_frequency=1000)
    silent = responses(places, rir * np.array([[1], [1], [0], [1]]), microphone="ambix")
    assert error_db(model, truth) < min(
        error_db(krr_tf.fit(silent, max_frequency=1000), truth) + 1, -20
    )


def test_cardioids_and_figures_of_eight_agree_with_pyroomacoustics(truth):
    places, axes = ball(24, CENTRE, 0.1, RNG), RNG.normal(size=(24, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    rir = heard(places, [[(x, 0.5)] for x in axes])[:, :, 0]
    data = responses(places, rir, microphone="cardioid", receiver_angles=angles_along(axes))
    with warnings.catch_warnings(action="error", category=KrrWarning):
        model = krr_tf.fit(krr_tf.select(data, receivers=range(20)), max_frequency=1000)
    assert error_db(model, truth) < -22 and error_db(model, truth, slice(1, 4)) < -18
    test = krr_tf.select(data, receivers=range(20, 24))
    assert krr_tf.evaluate(model, test, frequencies=np.arange(400, 800, 10)).pooled_nmse_db < -17
    whole = krr_tf.predict(model, SOURCES, NEW, rir=True, full_band=True).rir
    levels = [np.sum(np.abs(in_band(x, 2000, 3000)) ** 2, (1, 2)) for x in (whole, truth[:, :, 0])]
    assert np.abs(10 * np.log10(levels[0] / levels[1])).max() < 1.5


def test_a_format_has_its_capsules_in_their_own_places(truth):
    rir = heard(CENTRE + 0.024 * CAPSULES, [[(x, 0.5)] for x in CAPSULES]).swapaxes(1, 2)
    model = krr_tf.fit(responses([CENTRE], rir, microphone="a-format"), max_frequency=1000)
    assert model.calibration.capsules == pytest.approx(0.024, abs=0.002)
    assert error_db(model, truth) < -18
    whole = krr_tf.predict(model, SOURCES, CENTRE, rir=True, ambisonics=1, full_band=True).rir
    true = heard([CENTRE], b_format([np.eye(3)]))
    assert difference_db(*(in_band(x, 400, 1500) for x in (whole, true))) < -13


@pytest.mark.parametrize(
    ("kind", "given", "signs", "cause"),
    [
        ("fuma", "ambix", 1, "give --microphone fuma"),
        ("ambix", "fuma", 1, "give --microphone ambix"),
        ("n3d", "ambix", 1, "give --microphone n3d"),
        ("a-format", "ambix", 1, "give --microphone a-format"),
        ("ambix", "ambix", [[1], [-1], [1], [1]], "y axis mirrored"),
    ],
)
def test_the_direct_sound_shows_a_wrong_convention(one, kind, given, signs, cause):
    data = replace(one, rir=encoding(kind, 4) @ one.rir * signs, microphone=given)
    assert cause in krr_tf.summarize(data)["warnings"][-1]
    with pytest.raises(KrrError, match=cause):
        krr_tf.fit(data)


def test_and_a_turn_which_is_corrected(one, truth):
    with pytest.warns(KrrWarning, match="receiver 0 is turned by 4. degrees"):
        mended = krr_tf.calibrate(data := replace(one, receiver_angles=None))
    np.testing.assert_allclose(mended.receiver_angles, ANGLES, atol=2)
    with pytest.warns(KrrWarning, match="turned"):
        assert error_db(krr_tf.fit(data, max_frequency=1000), truth) < -19


def test_an_arrays_gain_and_delay_are_those_of_all_its_channels():
    places = ball(7, CENTRE, 0.1, np.random.default_rng(2))
    rir = heard(places, b_format([np.eye(3)] * 7))
    flawed = rir.copy()
    flawed[:, 3] = 2 * np.roll(rir[:, 3], 8, -1)
    with pytest.warns(KrrWarning, match="receiver 3"):
        mended = krr_tf.calibrate(responses(places, flawed, microphone="ambix"))
    assert difference_db(in_band(mended.rir[:]), in_band(rir)) < -25


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_reflections_move_as_their_images_say():
    measured, direct, degrees, level, late = six_positions(1, off=0.02, order=6)
    assert measured < -20 and direct < 3 and degrees < 10 and level < 2 and late < 2


@pytest.fixture(scope="module")
def turned():
    options = {"sample_rate": 2000, "duration": 0.1, "max_order": 3, "snr": 50, "layout": "ball"}
    sizes = {"source_radius": 0.1, "receiver_radius": 0.1, "test_sources": 3, "test_receivers": 2}
    train, test = krr_tf.simulate(
        rir=True, sources=14, receivers=8, directivity=0.4, **options, **sizes
    )
    return krr_tf.fit(train, max_frequency=500, bands=2), train, test


def test_a_turned_loudspeaker_gets_its_pattern(turned):
    model, train, test = turned
    pattern = krr_tf.summarize(model)["loudspeaker"]
    true = 20 * np.log10(0.6 + 0.4 * np.cos(np.radians(pattern["degrees"])))
    np.testing.assert_allclose(pattern["level_db"][-1], true, atol=1)
    with warnings.catch_warnings(action="ignore", category=KrrWarning):
        blind = krr_tf.evaluate(
            krr_tf.fit(replace(train, source_angles=None), max_frequency=500), test
        )
    result = krr_tf.evaluate(model, test)
    assert result.pooled_nmse_db < min(-20, blind.pooled_nmse_db - 12)
    assert np.median(result.nmse_db - result.expected_nmse_db) < 3


def test_its_angles_reach_every_kind_of_prediction(turned, tmp_path):
    model, train, test = turned
    pair, angles = (test.sources[:1], test.receivers[:1]), test.source_angles[:1]
    ours = krr_tf.predict(model, *pair, rir=True, source_angles=angles).rir[0, 0]
    assert difference_db(*(np.fft.rfft(x)[10:45] for x in (ours, test.rir[0, 0]))) < -20
    served = tf.saved_model.load(str(krr_tf.export(model, tmp_path / "served"))).signatures
    found = served["impulse_response"](source=np.c_[pair[0], angles], receiver=pair[1])["rir"]
    assert difference_db(found[0].numpy(), ours) < -100
    wet = krr_tf.auralize(model, np.eye(50)[0], 2000, *pair, source_angles=angles, full_band=False)
    assert difference_db(wet[:200], ours) < -60
    # With none, it is turned as it was measured.
    found = served["impulse_response"](source=train.sources[:1], receiver=pair[1])["rir"]
    usual = krr_tf.predict(
        model, train.sources[0], pair[1], rir=True, source_angles=train.source_angles[0]
    )
    assert difference_db(found[0].numpy(), usual.rir[0, 0]) < -100

    towards = angles_along(pair[1] - pair[0])
    front, back = (
        krr_tf.predict(model, *pair, rir=True, full_band=True, source_angles=x).rir[0, 0, :18]
        for x in (towards, towards * [1, -1, 1] + [180, 0, 0])
    )
    assert 8 < 10 * np.log10(np.sum(np.diff(front, 4) ** 2) / np.sum(np.diff(back, 4) ** 2)) < 18
    assert krr_tf.predict(model, *pair, std=True, source_angles=angles).std.min() > 0


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
def test_the_flaws_of_its_takes_pass_for_no_pattern():
    flaws = {"position_error": 2e-3, "gain_error": 0.5, "delay_error": 1e-5, "snr": 56}
    sizes = {"source_radius": 0.1, "receiver_radius": 0.1, "sources": 16, "receivers": 14}
    train, test = krr_tf.simulate([100, 150, 220], directivity=0.5, max_order=4, **flaws, **sizes)
    model = krr_tf.fit(train)
    assert np.abs(np.array(krr_tf.summarize(model)["loudspeaker"]["level_db"])[:, 3] + 6).max() < 1
    result = krr_tf.evaluate(model, test)
    assert np.all(result.nmse_db < np.minimum(-20, result.expected_nmse_db + 3))


@pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")
@pytest.mark.parametrize(
    ("number", "quieter", "most_db"),
    [
        pytest.param(81, 0, -7, id="an order with no say hides no noise"),
        pytest.param(71, 20, -20, id="a weak order passes for no noise"),
        pytest.param(84, 20, -18, id="the back of a loudspeaker is no reversed wire"),
    ],
)
def test_the_bass_of_a_surveyed_rig(number, quieter, most_db):
    rig = draw_rig(13, number)
    model = krr_tf.fit(rig.measured(rig.snr + quieter), max_frequency=350)
    result = krr_tf.evaluate(model, rig.test, frequencies=model.frequencies)
    bass = (result.frequencies > 128) & (result.frequencies < 172)
    real, expected = (np.median(x[bass]) for x in (result.nmse_db, result.expected_nmse_db))
    assert real < min(most_db, expected + 3) and not model.calibration.warnings


def test_angles_that_a_model_cannot_use_get_a_warning(model):
    with pytest.warns(KrrWarning, match="no pattern of its loudspeakers"):
        krr_tf.predict(model, SOURCES, CENTRE, frequencies=[500], source_angles=[90, 0, 0])


@pytest.mark.parametrize("kernel", ["uniform", "sunken-sphere", "specular+adaptive"])
def test_every_kernel_learns_from_channels(kernel):
    train, test = krr_tf.simulate(
        [400], sources=9, receivers=4, microphone="ambix", max_order=3, snr=40, source_radius=0.1
    )
    pressure = replace(train, atf=train.atf[..., 0], microphone=None)
    ours, plain = (
        krr_tf.evaluate(krr_tf.fit(x, kernel=kernel, steps=2), test).pooled_nmse_db
        for x in (train, pressure)
    )
    assert ours < min(plain - 8, -18)


def test_a_rigid_sphere_gives_the_open_air():
    train, test = krr_tf.simulate(
        [1000, 2000],
        sources=2,
        fixed_sources=True,
        receivers=1,
        receiver_radius=0.04,
        microphone="rigid-sphere",
        max_order=3,
        snr=60,
    )
    ours, plain = (
        krr_tf.evaluate(krr_tf.fit(replace(train, microphone=x)), test)
        for x in ("rigid-sphere", "omni")
    )
    assert ours.pooled_nmse_db < -35 < -15 < plain.pooled_nmse_db


@pytest.mark.filterwarnings("ignore:Positions lie far outside")
def test_the_walls_help_ambisonic_microphones_too():
    regions = {"source_radius": 0.6, "receiver_radius": 0.6, "layout": "ball"}
    train, test = krr_tf.simulate(
        [80, 120], sources=6, receivers=4, microphone="ambix", max_order=20, snr=40, **regions
    )
    without, within = (
        krr_tf.evaluate(krr_tf.fit(train, walls=x), test).pooled_nmse_db
        for x in (None, "-1.6:1.6,-2:2,-1.35:1.35")
    )
    assert within < without - 6
