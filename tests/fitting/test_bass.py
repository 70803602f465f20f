"""`--walls`, in a box that the product's simulator makes."""

import numpy as np
import pytest
from krr_tf_cli.printing import print_model

import krr_tf
from krr_tf import KrrError

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
SIZE = np.array([4.6, 3.8, 2.5])
BOX = np.c_[-SIZE, SIZE] / 2


@pytest.fixture(scope="module")
def room():
    rng = np.random.default_rng(0)
    low, high = ([-2, -1.6, -1.1], [2, -0.4, -0.6]), ([-1.5, 0.2, -0.4], [1.5, 1.4, 0.3])
    places = [
        rng.uniform(*bounds, (n, 3))
        for bounds, n in zip((low, high) * 2, (9, 14, 5, 8), strict=True)
    ]
    names = "sources", "receivers", "test_sources", "test_receivers"
    sizes = dict(zip(names, places, strict=True))
    return krr_tf.simulate(np.arange(90, 130, 5), room=SIZE, t60=0.22, snr=35, **sizes)


def fit(room, **options):
    return krr_tf.fit(room[0], calibrate="off", bands=1, **options)


@pytest.fixture(scope="module")
def plain(room):
    return fit(room)


@pytest.fixture(scope="module")
def walled(room):
    return fit(room, walls=BOX + np.array([[0.08, 0.05], [-0.06, 0.08], [0, -0.07]]))


def test_walls_lower_the_error_and_are_refined(room, plain, walled):
    before, after = (krr_tf.evaluate(x, room[1]).pooled_nmse_db for x in (plain, walled))
    assert after < before - 6
    assert np.abs(np.array(krr_tf.summarize(walled)["walls"]) - BOX).max() < 0.04


def test_inspect_shows_the_walls_and_a_fit_without_them_mentions_the_option(
    plain, walled, capsys, tmp_path
):
    krr_tf.save(walled, tmp_path / "model")
    summary = krr_tf.summarize(krr_tf.load(tmp_path / "model"))
    print_model(summary)
    assert "Walls: refined to -2." in capsys.readouterr().out
    assert 0.7 < summary["bands"][0]["reflection"] < 0.87  # by Sabine's formula it is 0.78
    assert ["--walls" in " ".join(x.notes) for x in (plain, walled)] == [True, False]


@pytest.mark.parametrize(
    "walls",
    [
        BOX + np.array([[-1, 1], [-1, 0.6], [-0.7, 1]]),
        np.c_[BOX[:, 0], BOX[:, 0] + SIZE / 0.3048],  # in feet from a corner, so three are right
    ],
)
def test_wrong_walls_give_a_warning_and_the_fit_without_them(room, plain, walls):
    with pytest.warns(krr_tf.KrrWarning, match="The walls do not fit"):
        wrong = fit(room, walls=walls)
    assert krr_tf.summarize(wrong)["walls"] is None
    places = room[1].sources, room[1].receivers
    with pytest.warns(krr_tf.KrrWarning, match="The walls do not fit"):
        result = krr_tf.predict(wrong, *places)
    np.testing.assert_allclose(result.atf, krr_tf.predict(plain, *places).atf, rtol=1e-6)


def test_suggestions_and_predictions_stay_inside(walled):
    assert (np.abs(krr_tf.suggest(walled, 3, role="sources")) <= SIZE / 2 + 0.04).all()
    with pytest.raises(KrrError, match=r"receiver 0 lies outside the walls: its y is 2\.5 m"):
        krr_tf.predict(walled, walled.sources, [[0, 2.5, 0]])


@pytest.mark.parametrize(
    ("walls", "cause"),
    [
        (100 * BOX, "not in cm"),
        ("0:4.6,0:3.8,0:2.5", "simulated training set: source . lies outside the walls"),
        ("4.6,3.8,2.5", "three rising ranges"),
        ("2:-2,-2:2,-1:1", "three rising ranges"),
        ([[0, np.inf]] * 3, "three rising ranges"),
    ],
)
def test_mistaken_walls_are_refused(room, walls, cause):
    with pytest.raises(KrrError, match=cause):
        fit(room, walls=walls)
