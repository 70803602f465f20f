import csv
import json
from dataclasses import replace

import numpy as np
import pyfar
import pyrato
import pytest
from matplotlib.image import imread
from scipy.spatial.distance import cdist

import krr_tf
from benchmarks.halls import draw_hall
from krr_tf import KrrError
from krr_tf.acoustics.geometry import sample_hull
from krr_tf.measurements.room_acoustics import QUANTITIES
from krr_tf.plots import plot_map
from tests.commands import krr_tf_command
from tests.rooms import box_data

pytestmark = pytest.mark.filterwarnings("ignore::krr_tf.KrrWarning")


@pytest.fixture(scope="module")
def sets():
    return draw_hall(0, 1)


@pytest.fixture(scope="module")
def model(sets):
    return krr_tf.fit(sets[0], kernel="uniform", calibrate="off")


def test_those_of_a_measured_hall_are_pyratos(shared):
    data = krr_tf.select(
        krr_tf.read_data(shared / "measured/hall/hall.npz"), None, slice(0, 85, 12)
    )
    ours, sound = krr_tf.parameters(data), pyfar.Signal(data.rir[:][0].astype(float), 16000)
    sound = pyfar.dsp.time_shift(sound, -pyfar.dsp.find_impulse_response_start(sound), "linear")
    bands = pyfar.dsp.filter.fractional_octave_bands(
        sound, 1, frequency_range=(1000, 4000), order=4
    )
    for octave, band in zip((3, 4, 5), bands, strict=True):
        curves = pyrato.edc.energy_decay_curve_lundeby(
            band, smoothing_parameter=1000, time_shift=False, channel_independent=True
        )
        slope = pyrato.parameters.reverberation_time_linear_regression
        np.testing.assert_allclose(ours.t20_s[0, :, octave], slope(curves, "T20"), rtol=0.02)
        np.testing.assert_allclose(ours.edt_s[0, :, octave], slope(curves, "EDT"), rtol=0.02)
        for limit, own in {50: ours.c50_db, 80: ours.c80_db}.items():
            theirs = pyrato.parameters.clarity(curves, limit)
            # Its filters come first, and delay a reflection that is just within the limit.
            misses = np.abs(own[0, :, octave] - theirs)
            assert np.median(misses) < 0.1 and misses.max() < 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("t60", [0.4, 1.2])
def test_the_sti_is_pyratos_and_that_of_an_exponential_decay(t60):
    times = np.arange(96000) / 48000
    rir = np.random.default_rng(0).normal(size=96000) * 10 ** (-3 * times / t60)
    rir[0] = 2
    data = krr_tf.ImpulseResponses([[0, 0, 0]], [[1, 0, 0]], 48000, rir[None, None])
    ours = krr_tf.parameters(data).sti[0, 0]
    theirs = pyrato.parameters.speech_transmission_index_indirect(pyfar.Signal(rir, 48000))
    ratios = -10 * np.log10(np.hypot(1, 2 * np.pi * np.geomspace(0.63, 12.5, 14) * t60 / 13.8) - 1)
    assert ours == pytest.approx(np.squeeze(theirs), abs=0.005)
    assert ours == pytest.approx(np.mean(ratios.clip(-15, 15) + 15) / 30, abs=0.02)


def test_a_measured_pair_has_its_own_parameters_either_way_round(model, sets):
    measured, stated = krr_tf.parameters(sets[0]), krr_tf.parameters(model, *model.grid)
    turned = krr_tf.parameters(model, model.receivers[:2], model.sources[:1])
    for name in ("level_db", "c50_db", "c80_db", "drr_db", "edt_s"):
        misses = np.abs(getattr(stated, name) - getattr(measured, name))
        assert misses.mean() < 0.02 and misses.max() < 0.5  # an onset may differ by a sample
        assert stated.std[name].max() < 0.05
    np.testing.assert_allclose(turned.c50_db[:, 0], stated.c50_db[0, :2], atol=1e-6)
    assert np.isnan(stated.sti).all() and not measured.std  # it needs the octave at 8 kHz


def test_a_missing_pair_has_none(sets):
    rir = sets[0].rir[:].copy()
    rir[0, 1] = np.nan
    found = krr_tf.parameters(replace(sets[0], rir=rir)).level_db
    assert np.isnan(found[0, 1]).all() and np.isnan(found).sum() == found.shape[2]


def test_the_command_writes_a_row_for_each_pair_and_octave(model, sets, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    krr_tf.save(model, "model")
    krr_tf.write_data(sets[1], "test.npz")
    for name, points in {"s": model.sources[:2], "r": sets[1].receivers[:3]}.items():
        np.savetxt(f"{name}.csv", points, delimiter=",", header="x,y,z", comments="")
    line = "krr-tf parameters model --sources s.csv --receivers r.csv"
    expected = krr_tf.parameters(model, model.sources[:2], sets[1].receivers[:3])
    assert f"{expected.c50_db[1, 2, 3]:.1f} +-" in krr_tf_command(line)
    for suffix in ("csv", "npz"):
        krr_tf_command(f"{line} --out p.{suffix}")
    with open("p.csv") as stream, np.load("p.npz") as arrays:
        rows = list(csv.DictReader(stream))
        assert len(rows) == 2 * 3 * 6 and (rows[-3]["source"], rows[-3]["frequency"]) == (
            "1",
            "1000",
        )
        assert float(rows[-3]["drr_db_std"]) == pytest.approx(expected.std["drr_db"][1, 2, 3], 1e-4)
        for name in QUANTITIES:
            np.testing.assert_array_equal(arrays[name], getattr(expected, name))
    assert "Source 0 to receiver 0" in krr_tf_command("krr-tf parameters test.npz")
    place = ",".join(map(str, model.sources[0]))
    krr_tf_command(
        f"krr-tf map model --source {place} --quantity c80_db --band 250:500 --out m.png"
    )
    assert imread("m.png").shape[1] == 750

    text = krr_tf_command("krr-tf inspect model")
    assert text.index("Room parameters at left-out") < text.index("expected NMSE")
    errors = json.loads(krr_tf_command("krr-tf inspect model --json"))["room_parameters"]
    assert np.mean(errors["model"]["level_db"]) < np.mean(errors["nearest"]["level_db"])


def test_a_map_has_the_values_of_parameters_and_is_blank_beyond_the_measurements(model):
    (image,) = plot_map(model, model.sources[0], quantity="drr_db").axes[0].images
    values, (left, right, low, high) = image.get_array(), image.get_extent()
    assert 9000 < values.size < 11000 and 0 < values.mask.mean() < 0.6
    row, column = np.array(values.shape) // 2
    x, y = (
        np.linspace(left, right, values.shape[1])[column],
        np.linspace(low, high, len(values))[row],
    )
    found = krr_tf.parameters(model, model.sources[0], [x, y, np.median(model.receivers[:, 2])])
    assert values[row, column] == pytest.approx(found.drr_db[0, 0, 2:4].mean())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"height": 9}, "Nothing was measured near"),
        ({"band": (20, 60)}, "No octave"),
        ({"quantity": "c40"}, "--quantity"),
        ({"quantity": "sti"}, "do not show sti"),
        ({"out": "map.jpg"}, "must end in .png"),
    ],
)
def test_a_map_that_cannot_be_drawn_is_refused(model, options, cause):
    with pytest.raises(KrrError, match=cause):
        plot_map(model, model.sources[0], **options)


def test_what_has_no_parameters_says_so(model, sets):
    for arguments, cause in [
        ((model,), "needs --sources"),
        ((sets[0], *model.grid), "its own pairs"),
        ((box_data([300.0]),), "need responses"),
        ((model._replace(full_band=None), *model.grid), "Fit it again"),
    ]:
        with pytest.raises(KrrError, match=cause):
            krr_tf.parameters(*arguments)


def test_the_report_leads_with_them(model, tmp_path):
    page = krr_tf.report(model, tmp_path / "page.html").read_text()
    assert page.index("Room parameters at left-out") < page.index('id="answer"')


def test_suggested_microphones_go_where_none_is(model):
    anywhere = sample_hull(model.receivers, 200, np.random.default_rng(0))
    chosen, usual = (cdist(x, model.receivers).min(1) for x in (krr_tf.suggest(model, 3), anywhere))
    assert chosen.min() > np.median(usual)
