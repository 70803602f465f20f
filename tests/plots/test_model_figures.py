from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf.kernels.catalog import initial_kernel
from krr_tf.plots import plot_field, plot_geometry, plot_response, plot_weights
from krr_tf.plots.field import field_map, field_panels
from krr_tf.plots.response import central_pair, response_panels
from krr_tf.plots.style import page_figure
from krr_tf.plots.weights import WEIGHT_HEIGHT, weight_panels

SMALL = {"sources": 6, "receivers": 7, "test_sources": 2, "test_receivers": 3, "max_order": 3}


@pytest.fixture(scope="module")
def rooms():
    return krr_tf.simulate(rir=True, sample_rate=1000, duration=0.04, **SMALL)


@pytest.fixture(scope="module")
def model(rooms):
    return krr_tf.fit(rooms[0], kernel="uniform", max_frequency=200)


def with_kernel(model, parts):
    kernel = initial_kernel(parts, model.grid, 3.0, np.random.default_rng(0))
    return model._replace(bands=tuple(band._replace(kernel=kernel) for band in model.bands))


def level_of(predicted):
    return 20 * np.log10(np.abs(predicted.atf)).item()


def test_the_maps_hold_the_prediction_where_it_belongs(model):
    source = model.sources[0]
    field, uncertainty = plot_field(model, 200, source).axes
    (image,) = field.images
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    x, y = left + 8.5 / columns * (right - left), bottom + 14.5 / rows * (top - bottom)
    truth = krr_tf.predict(
        model, source, [x, y, model.receivers[:, 2].mean()], frequencies=200, std=True
    )
    assert image.get_array()[14, 8] == pytest.approx(level_of(truth))
    assert (field.get_xlabel(), field.get_ylabel()) == ("x (m)", "y (m)")
    assert "dB" in uncertainty.images[0].colorbar.ax.get_ylabel()


def test_a_map_needs_a_frequency_of_the_model_and_one_source(model):
    with pytest.raises(krr_tf.KrrError, match="nothing at 123 Hz"):
        plot_field(model, 123)
    with pytest.raises(krr_tf.KrrError, match="one source"):
        plot_field(model, 200, model.sources)


def test_one_receiver_gives_a_map_of_the_sources_or_one_value(rooms):
    model = krr_tf.fit(krr_tf.select(rooms[0], None, [0]), kernel="uniform", frequencies=[200])
    left, right = plot_field(model, 200).axes[0].images[0].get_extent()[:2]
    assert left < model.sources[:, 0].mean() < right
    source = model.sources.mean(0)
    value = plot_field(model, 200, source).axes[0].lines[0].get_ydata()
    assert value == pytest.approx(
        level_of(krr_tf.predict(model, source, model.receivers, std=True))
    )


def test_of_two_zones_the_larger_is_mapped_and_not_the_gap(rooms):
    receivers = np.r_[rooms[0].receivers[:5] / 2 + [1.2, 0, 0], rooms[0].receivers / 2]
    places = SMALL | {"sources": 1, "receivers": receivers, "test_sources": 1}
    model = krr_tf.fit(krr_tf.simulate([200], **places)[0], kernel="uniform", calibrate="off")
    field = plot_field(model, 200).axes[0]
    assert "in zone 2" in field.get_title()
    np.testing.assert_allclose(field.images[0].get_extent()[:2], -0.325, atol=0.12)
    assert [x.get_text() for x in plot_geometry(model).axes[0].texts] == ["zone 1", "zone 2"]


def test_the_room_axes_are_drawn_only_if_the_data_shows_them(model):
    specular = with_kernel(model, ["specular"])
    above = plot_geometry(specular._replace(axes=np.eye(3))).axes[0]
    assert np.allclose(above.collections[0].get_offsets(), model.sources[:, :2])
    assert [text.get_text() for text in above.texts] == ["1", "2"]
    assert not plot_geometry(specular._replace(axes=None)).axes[0].lines


def test_each_part_of_a_kernel_has_a_map_on_its_own_scale(model):
    panels = plot_weights(with_kernel(model, ["uniform", "sunken-sphere"]), 200).axes
    assert [x.get_title() for x in panels] == ["Uniform, 200 Hz", "Sunken sphere, 200 Hz"]
    assert np.allclose(panels[0].images[0].get_array(), 0)
    assert all(x.images[0].get_clim()[1] == x.images[0].get_array().max() for x in panels)


@pytest.mark.parametrize("parts", [["uniform"], ["directed", "residual"]])
def test_no_label_of_the_weights_is_cut_off(model, parts):
    figure = plot_weights(with_kernel(model, parts), 200)
    figure.draw_without_rendering()
    low, high = figure.get_tightbbox().get_points()
    assert (low >= 0).all()
    assert (high <= figure.get_size_inches()).all()


def test_no_label_leaves_the_set_margins_of_a_page(model):
    faint = model._replace(kept=model.kept._replace(spectrum=1e-6 * model.kept.spectrum))
    kernel = with_kernel(model, ["specular"]).bands[0].kernel
    figures = [
        *map(page_figure, field_panels(field_map(model, 200))),
        *map(page_figure, response_panels(faint, central_pair(faint, None))),
        *(page_figure(x, WEIGHT_HEIGHT) for x in weight_panels(kernel, "1000 to 2000 Hz")),
    ]
    for figure in figures:
        figure.draw_without_rendering()
        low, high = figure.get_tightbbox().get_points()
        assert (low >= 0).all() and (high <= figure.get_size_inches()).all()


def test_measured_points_lie_within_their_bars_and_the_band():
    line = np.outer(np.arange(40), [0.02, 0, 0]) - 0.6
    places = {"sources": 1, "receivers": line, "test_sources": 1, "test_receivers": 1}
    data, _ = krr_tf.simulate(rir=True, sample_rate=1000, duration=0.2, max_order=3, **places)
    model = krr_tf.fit(data, kernel="uniform", max_frequency=300, calibrate="off", bands=1)
    misses = []
    for field in (field_map(model, x) for x in (150, 200, 250)):
        along = field.section.positions[:, 0]
        predicted, std = (np.interp(line[:, 0], along, x) for x in (field.values, field.std))
        misses.append(np.abs(field.measured - predicted) ** 2 / (std**2 + field.noise**2))
    assert 0.5 < np.mean(misses) < 1.5


def test_both_responses_are_limited_to_the_same_band(model, rooms):
    pair = krr_tf.select(rooms[1], [0], [0])
    times = np.arange(pair.rir.shape[2])
    whistle = pair.rir.std() * 10 * np.cos(0.95 * np.pi * times) * np.hanning(len(times)) ** 2
    early = plot_response(model, replace(pair, rir=pair.rir + whistle)).axes[0]
    measured, predicted = (line.get_ydata() for line in early.lines)
    assert np.std(measured - predicted) < 0.3 * np.std(predicted) < np.std(whistle) / 2
    assert "a new pair" in early.get_title()


def test_a_training_pair_is_labelled_as_seen(model, rooms):
    for measured in (None, rooms[0]):
        assert "seen in training" in plot_response(model, measured).axes[0].get_title()


def test_a_pair_that_was_not_measured_is_passed_over(model, rooms):
    test = krr_tf.predict(model, rooms[1].sources, rooms[1].receivers, frequencies=[100, 200])
    atf = np.full_like(test.atf, np.nan)
    atf[:, 1, 2] = 0.1j
    magnitude, phase = plot_response(model, replace(test, atf=atf)).axes
    assert np.allclose(magnitude.lines[0].get_xydata(), [[100, -20], [200, -20]])
    assert np.allclose(phase.lines[0].get_ydata(), 90)
