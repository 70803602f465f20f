import numpy as np
import pytest

from krr_tf import Evaluation, KrrError
from krr_tf.plots import plot_errors


def evaluation(count, offset=0.0):
    frequencies = np.linspace(100, 1600, count)
    errors = offset - 30 + frequencies / 100
    return Evaluation(frequencies, errors, errors + 1, 0.0, 0.0)


@pytest.mark.parametrize("count", [1, 11])
def test_measured_is_solid_and_expected_is_dashed_in_the_same_colour(count):
    result = evaluation(count)
    (axes,) = plot_errors({"specular": result}).axes
    measured, expected = axes.lines
    assert np.array_equal(measured.get_ydata(), result.nmse_db)
    assert np.array_equal(expected.get_ydata(), result.expected_nmse_db)
    assert (measured.get_linestyle(), expected.get_linestyle()) == ("-", "--")
    assert measured.get_color() == expected.get_color()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Frequency (Hz)", "NMSE (dB)")


def test_six_series_differ_in_colour_and_in_marker():
    figure = plot_errors({f"kernel {i}": evaluation(11, i) for i in range(6)}, expected=False)
    lines = figure.axes[0].lines
    assert len(lines) == 6
    assert len({x.get_color() for x in lines}) == len({x.get_marker() for x in lines}) == 6


def test_thousands_of_frequencies_give_a_running_median_over_the_values():
    result = evaluation(5000)
    result.nmse_db[[1000, 2000]] = 40, np.nan
    values, median = plot_errors({"a": result}, expected=False).axes[0].lines
    assert np.nanmax(values.get_ydata()) == 40
    assert np.allclose(median.get_ydata(), median.get_xdata() / 100 - 30, atol=0.02)


def test_a_name_is_not_read_as_mathematics():
    figure = plot_errors({r"$\nonsense$": evaluation(3), "_hidden": evaluation(3)})
    figure.draw_without_rendering()
    assert len(figure.axes[0].get_legend().get_texts()) == 4


def test_nothing_to_plot_is_a_mistake():
    with pytest.raises(KrrError, match="no evaluation"):
        plot_errors({})
