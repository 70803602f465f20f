"""Fixed loudspeakers, and microphones in clusters."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from krr_tf_cli.printing import print_model
from scipy.spatial.distance import cdist

import krr_tf
from krr_tf import KrrWarning
from krr_tf.acoustics.geometry import sample_hull
from krr_tf.kernels.grouped import grouped_of

CENTERS, RADIUS = np.array([[-0.6, -0.4, 0.0], [0.6, -0.4, 0.0]]), 0.12
BANDS = [(100, 400), (400, 800), (800, 1200)]


@pytest.fixture(scope="module")
def room():
    rng = np.random.default_rng(0)
    zones = [
        x + RADIUS * rng.uniform(-0.7, 0.7, (n, 3)) for x, n in zip(CENTERS, (22, 12), strict=True)
    ]
    return krr_tf.simulate(
        rir=True, duration=0.16, t60=0.2, max_order=8, snr=35, fixed_sources=True, sources=4,
        receivers=np.vstack(zones),
        test_receivers=np.vstack([sample_hull(x, 12, rng) for x in zones]),
    )  # fmt: skip


@pytest.fixture(scope="module")
def model(room):
    return krr_tf.fit(room[0], max_frequency=1500, calibrate="off")


def errors_db(model, test, **options):
    predicted = krr_tf.predict(model, test.sources, test.receivers, rir=True, **options).rir[:]
    hertz = np.fft.rfftfreq(predicted.shape[2], 1 / test.sample_rate)
    error, power = (
        np.sum(np.abs(np.fft.rfft(x)) ** 2, (0, 1)) for x in (predicted - test.rir[:], test.rir[:])
    )
    within = np.array([(hertz >= a) & (hertz < b) for a, b in BANDS])
    return 10 * np.log10(within @ error / (within @ power))


def pooled_db(model, values):
    values, hertz = 10 ** (np.array(values) / 10), model.frequencies
    return 10 * np.log10([values[(hertz >= a) & (hertz < b)].mean() for a, b in BANDS])


def test_cells_with_early_tables_beat_the_uniform_kernel(room, model):
    plain = krr_tf.fit(room[0], max_frequency=1500, kernel="uniform", calibrate="off")
    assert grouped_of(model.bands[-1].kernel) and model.early.kernel.kernel.cells
    gains = errors_db(plain, room[1]) - errors_db(model, room[1])
    assert gains.min() > -0.3 and gains[-1] > 1


def test_each_zone_has_its_own_figure(room, model):
    zones = krr_tf.summarize(model)["zones"]
    assert [x["receivers"] for x in zones] == [22, 12]
    expected = np.array([pooled_db(model, x["expected_receiver_nmse_db"]) for x in zones])
    real = [
        errors_db(model, krr_tf.select(room[1], receivers=x)) for x in (slice(12), slice(12, 24))
    ]
    # The figure is for a region a little wider than the hull in which it is tested.
    assert (expected - real > -2).all() and (expected - real < 6).all()
    assert (expected[1] - expected[0] > [1, 1, 3]).all()


def test_the_summary_leads_with_a_measured_source(model, capsys):
    print_model(krr_tf.summarize(model))
    text = capsys.readouterr().out
    assert (
        text.index("At a measured source") < text.index("In zone 2") < text.index("At a new source")
    )


def test_the_full_band_leaves_a_good_prediction_alone(room, model):
    assert (errors_db(model, room[1], full_band=True) - errors_db(model, room[1])).max() < 1


def test_suggested_microphones_lie_in_a_zone(model):
    distances = cdist(krr_tf.suggest(model, 6), CENTERS)
    assert distances.min(1).max() < 1.4 * RADIUS
    assert distances[0].argmin() == 1 and distances.argmin(1).sum() >= 3  # the sparser one first


def test_the_gap_and_unmeasured_sources_get_a_warning(model):
    def predict(source, receiver):
        return krr_tf.predict(model, source, receiver, frequencies=[1000])

    with warnings.catch_warnings():
        warnings.simplefilter("error", KrrWarning)
        forward, backward = predict(model.sources, CENTERS), predict(CENTERS, model.sources)
    np.testing.assert_allclose(forward.atf[0], backward.atf[0].T, rtol=1e-6)
    with pytest.warns(KrrWarning, match="outside the measured regions: 1 of the 1 receivers"):
        predict(model.sources, CENTERS.mean(0))
    with pytest.warns(KrrWarning, match="1 of the 1 sources were not measured"):
        predict(model.sources[:2].mean(0), CENTERS)


def test_unlike_loudspeakers_side_by_side_do_not_spoil_each_other():
    hertz, rng = np.linspace(60, 300, 24), np.random.default_rng(1)
    row = np.outer(np.arange(6), [0.2, 0, 0]) + np.array([-0.5, 1.4, -0.6])
    sizes = {"zones": CENTERS, "receivers": 14, "test_receivers": 10, "snr": 50, "max_order": 6}
    train, test = krr_tf.simulate(hertz, sources=row, fixed_sources=True, **sizes)
    own = 1 + 0.3 * (rng.normal(size=(len(hertz), 6, 1, 2)) @ [1, 1j])
    unlike = [replace(x, atf=x.atf * own) for x in (train, test)]
    together, alone = (
        krr_tf.evaluate(
            krr_tf.fit(krr_tf.select(unlike[0], x), calibrate="off", bands=2),
            krr_tf.select(unlike[1], [2]),
        )
        for x in (slice(None), [2])
    )
    assert together.mean_nmse_db < min(alone.mean_nmse_db + 0.5, -44)


def test_the_disc_follows_the_level_of_its_zone(room):
    train, test = (
        replace(x, rir=x.rir[:] * np.where(x.receivers[:, :1] > 0, 0.1, 1)) for x in room
    )
    model = krr_tf.fit(train, max_frequency=1200, kernel="uniform", calibrate="off", bands=2)
    bins = slice(150, 190)
    result = krr_tf.predict(
        model, test.sources, test.receivers, frequencies=model.frequencies[bins], std=True
    )
    errors = np.abs(result.atf - np.moveaxis(np.fft.rfft(test.rir[:]), 2, 0)[bins])
    real, expected = (
        10 * np.log10(np.mean(x.reshape(-1, 2, 12) ** 2, (0, 2))) for x in (errors, result.std)
    )
    assert expected[1] < expected[0] - 4  # the zones share their noise, so not by 20 dB
    assert np.abs(expected - real).max() < 5


def test_simulate_repeats_the_region_and_keeps_the_sources():
    train, test = krr_tf.simulate(
        [200], zones=3, fixed_sources=True, sources=5, receivers=9, test_receivers=4, max_order=1
    )
    assert np.array_equal(train.sources, test.sources) and test.atf.shape == (1, 5, 12)
    assert [x["receivers"] for x in krr_tf.summarize(train)["zones"]] == [9, 9, 9]
    with pytest.raises(krr_tf.KrrError, match="must be a count"):
        krr_tf.simulate([200], zones=2, receivers=train.receivers)
