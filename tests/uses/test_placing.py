import json
from itertools import combinations

import numpy as np
import pytest
from krr_tf_cli.main import app
from matplotlib.image import imread
from typer.testing import CliRunner

import krr_tf
from krr_tf import KrrError, plots
from krr_tf.uses.placing import best_sets
from tests.rooms import box_responses

TEST = box_responses(7, 5, seed=1)


def variation(atf):
    """Of fields [..., M, F]."""
    return (20 * np.log10(np.abs(atf))).std(-2).mean(-1)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_search_finds_what_trying_every_set_finds(count):
    atf = np.random.default_rng(0).normal(size=(14, 5, 60, 2)) @ [1, 1j]
    every = np.array([*combinations(range(14), count)])
    true = variation(atf[every].sum(1))
    sets, found = best_sets(atf, count)
    assert np.array_equal(sets[:5], every[true.argsort()[:5]])
    assert found[:5] == pytest.approx(np.sort(true)[:5], abs=1e-4)


def test_places_are_ranked_as_the_truth_ranks_them(responses_model):
    found = krr_tf.place(responses_model, TEST.receivers, TEST.sources, band=(100, 400))
    hertz = np.fft.rfftfreq(128, 1 / 2000)
    true = variation(np.fft.rfft(TEST.rir)[..., (hertz >= 100) & (hertz <= 400)])
    assert found.band == [109.375, 390.625]
    assert [x["sources"][0] for x in found.ranking[:2]] == TEST.sources[true.argsort()[:2]].tolist()
    assert [x["variation_db"] for x in found.ranking] == pytest.approx(np.sort(true), abs=0.1)
    assert found.ranking[0]["like_best"] and not found.ranking[-1]["like_best"]


def test_the_region_is_searched_and_compared_with_what_was_measured(responses_model):
    found = krr_tf.place(responses_model, TEST.receivers, count=2, band=(100, 300))
    assert found.ranking[0]["variation_db"] <= found.best_measured["variation_db"] + 1e-5
    assert all(x in responses_model.sources.tolist() for x in found.best_measured["sources"])
    places = np.array([x["sources"] for x in found.ranking])
    assert np.linalg.norm(places - responses_model.sources.mean(0), axis=2).max() < 0.2


def test_only_the_usable_range_counts():
    model = krr_tf.fit(box_responses(4, 6), kernel="uniform", max_frequency=900)
    top = krr_tf.summarize(model)["usable_range"][1]
    assert krr_tf.place(model, TEST.receivers, TEST.sources, band=(50, 900)).band[1] == top < 800
    for options, cause in (
        ({"band": (800, 900)}, "usable only from"),
        ({"count": 8}, "--count must be 1 to 7"),
        ({"out": "places.jpg"}, r"must end in \.png"),
    ):
        with pytest.raises(KrrError, match=cause):
            krr_tf.place(model, TEST.receivers, TEST.sources, **options)
    with pytest.raises(KrrError, match="two or more seats"):
        krr_tf.place(model, TEST.receivers[0], TEST.sources)


def test_the_picture_of_levels_shows_the_true_ones(responses_model):
    figure = plots.plot_levels(
        responses_model, TEST.sources[0], TEST.receivers[:2], band=(50, 400), smoothing=0
    )
    hertz, levels = figure.axes[0].lines[1].get_data()
    true = np.abs(np.fft.rfft(TEST.rir[0, :2])[:, np.rint(hertz * 128 / 2000).astype(int)])
    assert np.median(np.abs(levels - 20 * np.log10(true[1]))) < 0.1
    assert figure.axes[0].lines[2].get_ydata() == pytest.approx(
        10 * np.log10(np.mean(true**2, 0)), abs=0.5
    )


def test_the_commands_write_what_a_user_of_rew_needs(responses_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.save(responses_model, "model")
    np.savetxt("subs.csv", TEST.sources[:3], header="x y z")
    np.savetxt("seats.csv", TEST.receivers, header="x y z")

    def run(command):
        result = CliRunner().invoke(app, f"{command} --sources subs.csv --receivers seats.csv")
        assert result.exit_code == 0, result.exception
        return result.stdout

    ranking = json.loads(run("place model --count 2 --json --out places.png"))["ranking"]
    assert np.shape([x["sources"] for x in ranking]) == (3, 2, 3)
    assert "Best measured" in run("place model")
    run("predict model --out levels.png --smoothing 6")
    assert imread("places.png").std() > 0.05 < imread("levels.png").std()
    assert "usable from" in run("predict model --band 20:120 --format frd --out frd")
    ours = krr_tf.predict(responses_model, TEST.sources[:3], TEST.receivers, band=(20, 120))
    assert len(ours.frequencies) == 6 and np.allclose(krr_tf.read_data("frd").atf, ours.atf, 2e-5)
    run("predict model --format mono-wav --out mono")
    assert krr_tf.read_data("mono").rir.shape[:2] == (3, 5)
