import base64
import io
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from krr_tf_cli.main import run
from scipy.signal import fftconvolve

import krr_tf
from krr_tf.kernels.catalog import initial_kernel
from krr_tf.settings import KERNELS, settle
from tests.rooms import difference_db

# So few positions span less than the ball from which the test positions are drawn.
pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")

SMALL = {"sources": 6, "receivers": 7, "test_sources": 2, "test_receivers": 3, "max_order": 3}
MARKUP = "<img src=x onerror=alert(1)> & $title <b>"


def text(page, selector):
    return " ".join(page.inner_text(selector).replace("\N{MINUS SIGN}", "-").split())


def shown(page, section):
    images = page.locator(f"#{section} img:visible").all()
    return [" ".join(image.get_attribute("alt").split()) for image in images]


@pytest.fixture(scope="module")
def rooms():
    return krr_tf.simulate([100, 1500], **SMALL)


@pytest.fixture(scope="module")
def model(rooms):
    return krr_tf.fit(rooms[0], kernel="uniform")


@pytest.fixture(scope="module")
def written(model, rooms, tmp_path_factory):
    marked = model._replace(origin=MARKUP, notes=(MARKUP,), warnings=(MARKUP,))
    path = tmp_path_factory.mktemp("report") / "page.html"
    return krr_tf.report(marked, path, test=replace(rooms[1], origin=MARKUP))


def test_the_page_opens_with_the_answer(visit, written, model, rooms):
    page = visit(written)
    assert text(page, "main > :first-child h1") == (
        "Usable at 100 Hz at a new source and a new receiver"
    )
    result = krr_tf.evaluate(model, rooms[1])
    expected = krr_tf.summarize(model)["expected_nmse_db"]
    assert f"{expected[0]:.1f} dB expected error" in text(page, ".tiles")
    assert f"{result.nmse_db[0]:.1f} dB error on the test data" in text(page, ".tiles")
    assert "fitted on transfer functions" in text(page, "#response")
    assert shown(page, "response") == ["Magnitude, a new pair", "Phase, a new pair"]


def test_the_selector_changes_the_maps(visit, written):
    page = visit(written)
    assert [name.split(",")[0] for name in shown(page, "field")] == [
        "Level at 100 Hz",
        "Uncertainty at 100 Hz",
    ]
    page.click(".selector label:last-child")
    assert [" at 1500 Hz" in name for name in shown(page, "field")] == [True, True]
    page.keyboard.press("ArrowLeft")
    assert [" at 100 Hz" in name for name in shown(page, "field")] == [True, True]


def test_the_page_fits_a_phone(visit, written):
    page = visit(written)
    page.set_viewport_size({"width": 360, "height": 700})
    page.click("summary")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert min(x.bounding_box()["width"] for x in page.locator("img:visible").all()) > 300


def test_text_from_the_user_stays_text(visit, written):
    page = visit(written)
    assert MARKUP in page.title()
    for place in ("header", ".warning", "dl", "li"):
        assert MARKUP in text(page, place)


def test_the_specular_kernel_is_set_beside_the_uniform_one(visit, rooms, model, tmp_path):
    fitted = krr_tf.fit(rooms[0], frequencies=[100], steps=0)
    page = visit(krr_tf.report(fitted, tmp_path / "page.html", test=rooms[1]))
    own, uniform = (krr_tf.evaluate(m, rooms[1], frequencies=100).nmse_db for m in (fitted, model))
    lead = (uniform - own).item()
    assert f"{abs(lead):.1f} dB {'worse' if lead < 0 else 'better'} than" in text(page, ".tiles")
    assert shown(page, "field")[2:] == ["Mirrored arrivals, 100 Hz", "Other arrivals, 100 Hz"]


@pytest.mark.parametrize("name", sorted(set(KERNELS) - {"uniform", "specular"}))
def test_each_other_kernel_has_its_maps_and_weights(visit, rooms, name, tmp_path):
    # An untrained kernel stands in, since tracing each one's training takes many seconds.
    base, settings = krr_tf.fit(rooms[0], kernel="uniform", frequencies=[100]), settle(name)
    kernel = initial_kernel(settings.parts, base.grid, 2.0, np.random.default_rng(0))
    model = base._replace(settings=settings, bands=(base.bands[0]._replace(kernel=kernel),))
    page = visit(krr_tf.report(model, tmp_path / "page.html"))
    parts = [part.replace("-", " ").capitalize() for part in settings.parts]
    titles = [title.split(",")[0] for title in shown(page, "field")]
    assert titles == ["Level at 100 Hz", "Uncertainty at 100 Hz", *parts]


def test_one_source_and_a_line_array_from_the_command_line(visit, tmp_path, monkeypatch, capsys):
    layout = SMALL | {"sources": 1, "receivers": 13, "test_sources": 1, "layout": "line"}
    data, _ = krr_tf.simulate(rir=True, sample_rate=1000, duration=0.02, **layout)
    krr_tf.write_data(data, tmp_path / "data.npz")
    train = krr_tf.select(data, None, slice(0, None, 2))
    krr_tf.save(krr_tf.fit(train, kernel="uniform", max_frequency=100), tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    command = "krr-tf report model --out page.html --test data.npz --exclude-receivers 0:12:2"
    monkeypatch.setattr(sys, "argv", command.split())
    with pytest.raises(SystemExit) as stop:
        run()
    assert (stop.value.code, capsys.readouterr().out) == (0, "Wrote page.html\n")
    page = visit(tmp_path / "page.html")
    assert text(page, "h1").endswith("at the measured source and a new receiver")
    assert "data.npz, 1 \N{MULTIPLICATION SIGN} 6 positions" in text(page, "dl")
    assert shown(page, "response") == ["Early part, a new pair", "The whole response"]
    assert shown(page, "listen")[:2] == ["Measured", "Predicted"]
    assert "nearest measured one, over 6 test pairs" in text(page, "#listen")


def sounds(page):
    page.wait_for_function("() => [...document.querySelectorAll('audio')].every(x => x.duration)")
    found = {}
    for player in page.locator("#listen audio").all():
        stream = io.BytesIO(base64.b64decode(player.get_attribute("src").split(",")[1]))
        sound, rate = soundfile.read(stream)
        assert player.evaluate("x => x.duration") == pytest.approx(len(sound) / rate, abs=0.01)
        found[player.get_attribute("aria-label")] = sound
    return found


@pytest.fixture(scope="module")
def heard(responses_model, tmp_path_factory):
    return krr_tf.report(responses_model, tmp_path_factory.mktemp("report") / "page.html")


def test_the_players_play_without_a_network(visit, heard):
    dry, measured, predicted, ears = sounds(visit(heard)).values()
    assert [round(len(x) / 8000, 1) for x in (dry, measured, predicted)] == [1.8, 1.9, 1.9]
    assert np.std(predicted) == pytest.approx(np.std(measured), rel=0.3)
    assert not np.array_equal(measured, predicted)
    assert ears.shape == (len(predicted), 2)
    np.testing.assert_allclose(ears.std(0), np.std(predicted), rtol=0.5)
    assert difference_db(*ears.T) > -15


def test_the_players_begin_with_the_response_and_play_all_its_frequencies(visit, tmp_path):
    line = np.outer(np.arange(6), [0.05, 0, 0])
    places = {"sources": 1, "receivers": line, "test_sources": 1, "test_receivers": 1}
    data, _ = krr_tf.simulate(rir=True, sample_rate=8000, duration=0.05, max_order=3, **places)
    lead_in = np.random.default_rng(0).normal(0, 1e-3 * data.rir.std(), (1, 6, 20000))
    late = replace(data, rir=np.dstack([lead_in, data.rir, np.zeros((1, 6, 4000))]))
    model = krr_tf.fit(late, kernel="uniform", max_frequency=100, bands=1, calibrate="off")
    page = visit(krr_tf.report(model, tmp_path / "page.html"))
    dry, measured, predicted = sounds(page).values()  # a line cannot show two ears a direction
    truth = fftconvolve(dry, data.rir[0, model.kept.pair[1]])
    match = fftconvolve(measured, truth[::-1]) / np.linalg.norm(measured) / np.linalg.norm(truth)
    assert match.max() > 0.99 and 0 <= match.argmax() - len(truth) < 0.03 * 8000
    assert np.std(predicted) == pytest.approx(np.std(measured), rel=0.3)
    assert "measured points also hold noise" in text(page, "#field")


def test_unknown_sources_have_no_place_on_the_page(visit, rooms, tmp_path):
    data = replace(rooms[0], sources=np.full((6, 3), np.nan), sources_known=False)
    fitted = krr_tf.fit(data, kernel="uniform", direct="none", frequencies=[100])
    page = visit(krr_tf.report(fitted, tmp_path / "page.html"))
    assert "no new source can be predicted" in text(page, "#answer")
    assert "source at (" not in text(page, "main")
    assert "seen in training" in text(page, "#response")


def test_a_single_pair_has_no_map(visit, rooms, tmp_path):
    fitted = krr_tf.fit(krr_tf.select(rooms[0], [0], [0]), kernel="uniform", frequencies=[100])
    page = visit(krr_tf.report(fitted, tmp_path / "page.html"))
    assert "no region to map" in text(page, "#field")


def test_a_refusal_or_a_failure_leaves_the_folder_as_it_was(model, rooms, tmp_path):
    path = tmp_path / "page.html"
    path.write_text("earlier")
    with pytest.raises(krr_tf.KrrError, match="already exists"):
        krr_tf.report(model, path)
    with pytest.raises(krr_tf.KrrError, match=r"must end in \.html"):
        krr_tf.report(model, tmp_path / "page.pdf")
    with pytest.raises(krr_tf.KrrError, match="none of the model's frequencies"):
        krr_tf.report(model, path, test=replace(rooms[1], frequencies=[1, 2]), overwrite=True)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["earlier"]


def test_zones_have_their_own_figures(visit, rooms, tmp_path):
    receivers = np.r_[rooms[0].receivers / 2, rooms[0].receivers / 2 + [1.2, 0, 0]]
    data, _ = krr_tf.simulate([100, 200], **SMALL | {"sources": 2, "receivers": receivers})
    fitted = krr_tf.fit(data, kernel="uniform", calibrate="off")
    page = visit(krr_tf.report(fitted, tmp_path / "page.html"))
    assert "14 receivers stand in 2 zones" in text(page, "#geometry")
    for number, zone in enumerate(krr_tf.summarize(fitted)["zones"], 1):
        row = text(page, f"#zones tbody tr:nth-child({number})")
        assert row.startswith(f"Zone {number} 7 ({zone['center'][0]:.2f}")
        assert row.endswith(f"{zone['usable_receiver_range'][1]:g} Hz")
    assert shown(page, "zones") == ["Error zone by zone"]
    assert "in zone 1" in shown(page, "field")[0]
