"""Full-band responses against rooms whose every path is known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.signal import fftconvolve, resample

import krr_tf
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.fullband import selection
from krr_tf.measurements.room_acoustics import in_octave
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
RATE, ROOM = 16000, np.array([3.2, 4.0, 2.7])
BOX = {"rir": True, "sample_rate": RATE, "duration": 0.125, "max_order": 12, "snr": 35}
FIT = {"kernel": "uniform", "calibrate": "off"}


def full(model, sources, receivers, **options):
    return krr_tf.predict(model, sources, receivers, rir=True, full_band=True, **options).rir[:]


def band(rir, low, high):
    hertz = np.fft.rfftfreq(rir.shape[-1], 1 / RATE)
    return np.fft.rfft(rir)[..., (hertz >= low) & (hertz < high)]


def level_db(values, reference):
    return 10 * np.log10(np.sum(np.abs(values) ** 2) / np.sum(np.abs(reference) ** 2))


@pytest.fixture(scope="module")
def box():
    return krr_tf.simulate(sources=12, receivers=14, test_sources=4, test_receivers=4, **BOX)


@pytest.fixture(scope="module")
def model(box):
    return krr_tf.fit(box[0], **FIT)


@pytest.fixture(scope="module")
def predicted(model, box):
    return full(model, box[1].sources, box[1].receivers)


@pytest.fixture(scope="module")
def line():
    """One source of unknown place, a latency, and microphones 3 cm apart."""
    receivers = np.outer(np.arange(-15, 16), [0.03, 0, 0]) + np.array([0, -0.8, -0.4])
    data = krr_tf.simulate(sources=1, receivers=receivers, test_sources=1, test_receivers=1, **BOX)
    late = np.pad(data[0].rir[:], [(0, 0), (0, 0), (700, 0)])
    return replace(data[0], sources=np.full((1, 3), np.nan), sources_known=False, rir=late)


def test_the_first_paths_arrive_within_a_sample_and_at_their_level(box, predicted):
    test = box[1]
    fine = resample(np.array([predicted, test.rir[:]])[..., :512], 512 * 8, axis=3)
    checked = 0
    for (row, source), (column, receiver) in product(
        *map(enumerate, (test.sources, test.receivers))
    ):
        images = np.tile(source, (7, 1))
        for wall in range(6):
            images[wall + 1, wall // 2] = (-1) ** wall * ROOM[wall // 2] - source[wall // 2]
        for way in np.linalg.norm(images - receiver, axis=1):
            ours, true = fine[:, row, column, round(way / 343 * RATE * 8) + np.arange(-12, 13)]
            if abs(true.argmax() - 12) < 3 and abs(true.max() * 4 * np.pi * way - 0.8) < 0.15:
                checked += 1
                assert abs(ours.argmax() - true.argmax()) < 4
                assert abs(20 * np.log10(ours.max() / true.max())) < 1.5
    assert checked > 60


def test_the_spectrum_and_the_decay_are_the_measured_ones_across_the_crossover(
    model, box, predicted
):
    truth, top = box[1].rir[:], model.frequencies[-1]
    for low in top * 2 ** np.arange(-1.17, 2.2, 1 / 3):
        assert abs(level_db(*(band(x, low, 1.26 * low) for x in (predicted, truth)))) < 1.5
    ours, true = (in_octave(x, 4000, RATE) for x in (predicted, truth))
    for start in range(0, 1600, 200):
        assert abs(level_db(*(x[..., start : start + 200] for x in (ours, true)))) < 1.2
    assert level_db(ours[..., :70], true) < -40  # nothing precedes the direct sound


def test_where_the_prediction_is_good_it_stands(model, box, predicted):
    plain = krr_tf.predict(model, box[1].sources, box[1].receivers, rir=True).rir[:]
    assert difference_db(*(band(x, 0, 200) for x in (predicted, plain))) < -35
    assert level_db(band(plain, 2000, 6000), band(predicted, 2000, 6000)) < -55


def test_it_is_one_reciprocal_field_that_a_seed_repeats(model, box, predicted):
    source, receiver = box[1].sources[2], box[1].receivers[1]
    own = predicted[2, 1]
    assert difference_db(full(model, source, receiver)[0, 0], own) < -130
    assert difference_db(full(model, receiver, source)[0, 0], own) < -130
    assert difference_db(full(model, source, receiver + np.array([1e-3, 0, 0]))[0, 0], own) < -22
    other = full(model, source, receiver, seed=1)[0, 0]
    assert difference_db(other[900:], own[900:]) > 0 > 10 + difference_db(other[:300], own[:300])


def test_two_receivers_have_the_coherence_of_a_diffuse_field(model, box):
    steps = np.array([0, 0.01, 0.02, 0.043, 0.06])
    products = sum(
        np.sum((x := band(rir[..., 600:], 3600, 4400)) * x[:, :1].conj(), (0, 2)).real
        for start, way in zip(box[1].receivers, np.eye(3), strict=False)
        for rir in [full(model, box[1].sources, start + np.outer(steps, way))]
    )
    np.testing.assert_allclose(products / products[0], np.sinc(2 * 4000 / 343 * steps), atol=0.12)


def test_a_measured_pair_gives_its_measurement(model, box):
    ours = full(model, box[0].sources[3], box[0].receivers[5])
    assert difference_db(*(band(x, 0, 8000) for x in (ours, box[0].rir[:][3, 5]))) < -50


def test_a_moving_listener_hears_no_clicks(model, box):
    tone = np.sin(2 * np.pi * 5000 * np.arange(RATE) / RATE)
    wet = krr_tf.auralize(model, tone, RATE, box[1].sources[0], box[1].receivers[:3])
    power = np.abs(np.fft.rfft(wet[4000:12000] * np.blackman(8000))) ** 2
    assert power[np.abs(2 * np.arange(len(power)) - 5000) > 400].sum() < 1e-4 * power.sum()
    assert np.std(wet[4000:12000]) > 0.02


def test_paths_keep_their_directions_and_drawn_sound_is_diffuse(model, box, predicted):
    places = box[1].sources[0], box[1].receivers[0]
    for source, receiver in (places, places[::-1]):
        rir = full(model, source, receiver, ambisonics=1)[0, 0]
        assert difference_db(rir[0], predicted[0, 0]) < -130
        high = np.fft.irfft(np.fft.rfft(rir) * (np.arange(1001) > 300))
        images = np.tile(source, (7, 1))
        for wall in range(6):
            images[wall + 1, wall // 2] = (-1) ** wall * ROOM[wall // 2] - source[wall // 2]
        ways = np.linalg.norm(images - receiver, axis=1)
        alone = np.sum(np.abs(ways[:, None] - ways) < 0.1, 1) == 1
        assert alone[0] and alone.sum() > 1
        for image, way in zip(images[alone], ways[alone], strict=True):
            pulse = high[:, round(way / 343 * RATE) + np.arange(-2, 3)]
            found = pulse @ pulse[0] / (pulse[0] @ pulse[0])
            np.testing.assert_allclose(found, harmonics((image - receiver) / way, 1), atol=0.15)
        late = high[:, 700:] @ high[:, 700:].T
        np.testing.assert_allclose(late / late[0, 0], np.diag([3, 1, 1, 1]) / 3, atol=0.1)
    w, y, z, x = rir
    assert difference_db(full(model, source, receiver, ambisonics=1, yaw=90), [w, -x, z, y]) < -130


def test_two_ears_hear_the_source_on_its_side_as_the_head_turns(model, box):
    source, receiver = box[1].sources[0], box[1].receivers[0]
    (x, y, _), way = source - receiver, np.linalg.norm(source - receiver)
    beside = np.degrees(np.arctan2(y, x)) - 90
    ears, back = full(model, source, [receiver] * 2, binaural=True, yaw=[beside, beside + 180])[0]
    assert difference_db(back[::-1], ears) < -30
    direct = resample(ears[:, round(way / 343 * RATE) + np.arange(-16, 24)], 40 * 16, axis=1)
    angle = np.arcsin(np.hypot(x, y) / way)
    lag = np.diff(direct.argmax(1)).item() / 16 / RATE
    assert lag == pytest.approx(0.0875 / 343 * (angle + np.sin(angle)), abs=4e-5)  # Woodworth's
    assert level_db(*direct) > 6

    tone = np.sin(2 * np.pi * 3000 * np.arange(RATE) / RATE)
    path, yaw = [receiver, receiver + 0.02], beside + np.array([350, 70])  # through 0
    wet = krr_tf.auralize(model, tone, RATE, source, path, binaural=True, yaw=yaw)
    power = np.abs(np.fft.rfft(wet[4000:12000].T * np.blackman(8000))) ** 2
    assert power[:, np.abs(2 * np.arange(4001) - 3000) > 200].sum() < 1e-6 * power.sum()
    click = np.eye(1, RATE, RATE // 2)[0]
    wet = krr_tf.auralize(model, click, RATE, source, path, binaural=True, yaw=yaw)
    halfway = full(model, source, receiver + 0.01, binaural=True, yaw=beside + 30)[0, 0]
    assert difference_db(wet[RATE // 2 :][:2000].T, halfway) < -30


def test_auralizing_uses_the_full_band_unless_told_not_to(model, box, predicted):
    dry, places = (
        np.random.default_rng(0).normal(size=300),
        (box[1].sources[0], box[1].receivers[0]),
    )
    wet = krr_tf.auralize(model, dry, RATE, *places)
    assert difference_db(wet, fftconvolve(dry, predicted[0, 0])) < -100
    dull = krr_tf.auralize(model, dry, RATE, *places, full_band=False)
    earlier = krr_tf.auralize(model._replace(full_band=None), dry, RATE, *places)
    assert np.array_equal(dull, earlier) and level_db(dull, wet) < -3


def test_one_unknown_source_beats_the_nearest_measurement(line):
    train, test = (krr_tf.select(line, None, slice(x, None, 3)) for x in (0, 1))
    octaves = krr_tf.evaluate(krr_tf.fit(train, direct="none", **FIT), test).octaves
    ours, nearest = octaves["model"], octaves["nearest"]
    assert np.all(np.subtract(ours["nmse_db"], nearest["nmse_db"]) < -1)
    assert max(ours["level_db"] + ours["c50_db"]) < 1
    # The nearest microphone is the one before, whose response the model holds in its own form.
    truth, before = test.rir[:], train.rir[:][:, :10]
    for centre, nmse in zip(octaves["frequencies"], nearest["nmse_db"], strict=True):
        direct = difference_db(*(in_octave(x, centre, RATE) for x in (before, truth)))
        assert nmse == pytest.approx(direct, abs=0.05)


def test_one_receiver_and_many_sources_are_the_same_by_reciprocity(line):
    place, known, new, rir = (
        [[0.65, 0.8, 0.48]],
        line.receivers[::3],
        line.receivers[1::3],
        line.rir[:][:, ::3],
    )
    straight = krr_tf.fit(krr_tf.ImpulseResponses(place, known, RATE, rir), **FIT)
    swapped = krr_tf.fit(krr_tf.ImpulseResponses(known, place, RATE, rir.swapaxes(0, 1)), **FIT)
    ours, theirs = full(swapped, new, place)[:, 0], full(straight, place, new)[0]
    assert difference_db(*(band(x, 2500, 8000) for x in (ours, theirs))) < -30


def test_a_large_set_with_gaps_is_stored_in_part_and_at_any_scale(box, predicted, monkeypatch):
    monkeypatch.setattr(selection, "MOST_VALUES", 200_000)
    monkeypatch.setattr(selection, "KEPT", (100, 2048))
    rir = 1e-8 * box[0].rir[:].astype(float)
    rir[0, :5] = np.nan
    model = krr_tf.fit(replace(box[0], rir=rir), max_frequency=500, **FIT)
    assert krr_tf.summarize(model)["full_band"]["pairs"] < 100
    ours = 1e8 * full(model, box[1].sources, box[1].receivers)
    assert abs(level_db(*(band(x, 600, 6000) for x in (ours, predicted)))) < 0.5


def test_a_long_tail_of_noise_is_not_passed_on(line):
    noise = np.random.default_rng(0).normal(0, 1e-4, (1, 11, 8 * RATE // 4))
    noise[..., :2700] += line.rir[:][:, ::3]
    model = krr_tf.fit(
        replace(krr_tf.select(line, None, slice(0, None, 3)), rir=noise), direct="none", **FIT
    )
    assert np.std(full(model, model.sources, line.receivers[1])[..., RATE:-2000]) < 1e-5


def test_what_has_no_full_band_says_so(model, box):
    places = box[1].sources[0], box[1].receivers[0]
    with pytest.raises(krr_tf.KrrError, match="Fit it again"):
        full(model._replace(full_band=None), *places)
    with pytest.raises(krr_tf.KrrError, match="Pass --rir"):
        krr_tf.predict(model, *places, full_band=True)
    with pytest.raises(krr_tf.KrrError, match="--seed must be"):
        full(model, *places, seed=-1)
