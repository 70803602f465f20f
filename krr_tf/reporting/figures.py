"""The parts of the page that are built round figures."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from krr_tf.acoustics.geometry import span
from krr_tf.acoustics.subsets import spread
from krr_tf.calibration.record import changes_anything
from krr_tf.errors import KrrWarning
from krr_tf.kernels.grouped import grouped_of
from krr_tf.kernels.uniform import Uniform
from krr_tf.measurements.records import Data
from krr_tf.model.prediction import predict
from krr_tf.model.record import Model, Place
from krr_tf.model.usable import USABLE_DB, has_fixed_sources, usable_at
from krr_tf.plots import style
from krr_tf.plots.early import early_panels
from krr_tf.plots.errors import error_curves
from krr_tf.plots.field import field_map, field_panels
from krr_tf.plots.flaws import flaw_panels
from krr_tf.plots.geometry import geometry_panels
from krr_tf.plots.levels import LOWEST, draw_levels
from krr_tf.plots.response import Pair, central_pair, has_responses, response_panels
from krr_tf.plots.weights import WEIGHT_HEIGHT, weight_panels
from krr_tf.reporting.accuracy import Accuracy, Case, Curves
from krr_tf.reporting.markup import decibels, hertz, picture, row_of, table, tag
from krr_tf.uses.evaluation import Evaluation

_MAPS = 4  # frequencies in the selector, unless the model has no more than twice as many
_SEATS = 4
_ZONES = 9  # that one chart can tell apart


def geometry(model: Model, summary: dict[str, Any]) -> list[Markup]:
    sentences = [_region(summary, name) for name in ("source", "receiver")]
    if summary["room_axes"]:
        first, second, third = map(style.describe_position, summary["room_axes"])
        sentences.append(
            f"The room's axes, learned from the measurements, are 1: {first}, 2: {second} and "
            f"3: {third}. They give the directions of the walls, not their places."
        )
    elif summary["scattered_share"]:
        sentences.append("These measurements do not show the room's axes.")
    return [tag("p", " ".join(sentences)), row_of(geometry_panels(model))]


def _region(summary: dict[str, Any], name: str) -> str:
    count, centre = summary[f"{name}s"], style.describe_position(summary[f"{name}_center"])
    if name == "source" and not summary["sources_known"]:
        return "The data does not say where its sources are."
    if name == "receiver" and summary.get("zones"):
        return f"{count} receivers stand in {len(summary['zones'])} zones."
    if count == 1:
        return f"The one {name} is at {centre} m."
    return f"{count} {name}s lie within {summary[f'{name}_radius']:.2f} m of {centre} m."


def zones(summary: dict[str, Any]) -> list[Markup]:
    frequencies, found = np.array(summary["frequencies"]), summary["zones"]
    errors = np.array([zone["expected_receiver_nmse_db"] for zone in found], float)
    rows = [
        [
            f"Zone {number}",
            str(zone["receivers"]),
            style.describe_position(zone["center"]),
            f"{zone['radius']:.2f}",
            hertz(*usable) if (usable := zone["usable_receiver_range"]) else "not usable",
        ]
        for number, zone in enumerate(found, 1)
    ]
    nothing = np.nan * frequencies
    series = {
        f"Zone {n}": Curves(frequencies, x, nothing, nothing, x) for n, x in enumerate(errors, 1)
    }
    panel = partial(_error_panel, series, "Error zone by zone")
    text = (
        "The model holds within each zone, and not in the gaps between them. These figures are for "
        "a measured source and a new receiver."
    )
    header = ["Zone", "Receivers", "Centre (m)", "Radius (m)", "Expected to be usable"]
    chart = [row_of([panel])] if len(found) <= _ZONES and np.isfinite(errors).any() else []
    return [tag("p", text), table(header, rows), *chart]


def calibration(model: Model) -> list[Markup]:
    if model.settings.calibrate == "off":
        return [tag("p", "The model was fitted without calibration.")]
    if not changes_anything(model.calibration):
        return [tag("p", "Calibration found no flaw in these measurements, and changed nothing.")]
    text = (
        "These flaws were taken out before the fit. A prediction at a measured position has that "
        "device's own gain, delay and polarity again; so it has near a fixed "
        "loudspeaker. At any other it is of a typical device."
    )
    notes = tag("ul", *(tag("li", note) for note in model.calibration.notes))
    return [tag("p", text), notes, row_of(flaw_panels(model))]


def errors(model: Model, accuracy: Accuracy) -> list[Markup]:
    text = "Lower is better, and the shaded part is usable. Dashed curves are expected"
    if any(case.tested for case in accuracy.cases):
        text += ", for the test data where there is any. Solid ones are measured, with its noise."
    else:
        text += "; a report with test data adds the measured ones."
    text += " The dotted curve is the model's error at left-out positions."
    if baseline := accuracy.baseline:
        fitted, count = len(baseline.frequencies), len(model.frequencies)
        some = f" at {fitted} of the {count} frequencies" if fitted < count else ""
        text += (
            " The uniform kernel assumes a diffuse field. It was fitted on the same measurements"
            f"{some}, with λ = {baseline.settings.reg:g}."
        )
    figures = []
    for case in accuracy.cases:
        series = {model.settings.kernel: case.own}
        if case.uniform:
            series["uniform"] = case.uniform
        panel = partial(_error_panel, series, case.where.capitalize())
        figures.append(style.page_figure(panel, style.PANEL_HEIGHT + 0.3))
    limits = np.array([figure.axes[0].get_ylim() for figure in figures])
    low, high = min(limits.min(), USABLE_DB - 2), max(limits.max(), USABLE_DB + 2)
    for figure in figures:
        figure.axes[0].axhspan(low, USABLE_DB, color=style.GREEN, alpha=0.09, lw=0)
        figure.axes[0].set_ylim(low, high)
    pictures = (
        picture(figure, f"Error against frequency {case.where}")
        for figure, case in zip(figures, accuracy.cases, strict=True)
    )
    return [tag("p", text), tag("div", *pictures, class_="row")]


def _error_panel(series: dict[str, Curves], title: str, axes: Axes) -> None:
    """With the left-out error of the first."""
    shown: dict[str, Evaluation] = {}
    for name, curves in series.items():
        # At 0 Hz the field is a constant, whose tiny error would stretch the scale.
        start = int(curves.frequencies[0] == 0 < curves.frequencies[-1])
        frequencies, _, measured, left_out, expected = (values[start:] for values in curves)
        if not shown and np.isfinite(left_out).any():
            axes.plot(frequencies, left_out, ":", color=style.BLUE, label="left out")
        shown[name] = Evaluation(frequencies, measured, expected, np.nan, np.nan)
    error_curves(shown, True, title, axes)
    _over_octaves(axes, next(iter(series.values())).frequencies)


def _over_octaves(axes: Axes, frequencies: np.ndarray) -> None:
    if frequencies.any():
        style.logarithmic(axes, frequencies[frequencies >= min(LOWEST, frequencies.max() / 4)])


def levels(model: Model) -> list[Markup]:
    """From the most central source to a few receivers all over their region, all measured ones."""
    source = model.sources[np.linalg.norm(model.sources - model.sources.mean(0), axis=1).argmin()]
    seats = model.receivers[np.linalg.norm(model.receivers - source, axis=1) > 1e-3]
    seats = seats[spread(seats, _SEATS)]
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # the page tells of those
        found = predict(model, source, seats, std=True, typical=True)
    usable = usable_at(model, Place.RECEIVER if has_fixed_sources(model) else Place.BOTH)

    def panel(axes: Axes) -> None:
        draw_levels(found, usable, 12, "Level, 1/12 octave", axes)
        _over_octaves(axes, found.frequencies)

    where = (
        f"the source at {style.describe_position(source)} m" if model.sources_known else "a source"
    )
    text = (
        f"From {where} to {', '.join(map(style.describe_position, seats))} m, which are counted "
        "from 0. Where it is grey, the model is not usable at new positions."
    )
    return [tag("p", text), row_of([panel], style.PANEL_HEIGHT + 0.3)]


def maps(model: Model, case: Case) -> list[Markup]:
    """A selector, and for each of its frequencies the field, its uncertainty and the weights."""
    indices = np.arange(len(model.frequencies))
    if len(indices) > 2 * _MAPS:  # the lowest bins show only a flat field
        wanted = np.linspace(indices[-1] / (2 * _MAPS), indices[-1], _MAPS)
        # At a subband's centre, that subband alone predicts.
        indices = np.unique(model.centres[np.abs(model.centres - wanted[:, None]).argmin(1)])
    top = case.usable[1] if case.usable else 0
    first = indices[model.frequencies[indices] <= top].max(initial=indices[0])
    choices, views = [], []
    for index in map(int, indices):
        shown = bool(index == first)
        button = tag("input", type="radio", name="frequency", value=str(index), checked=shown)
        choices.append(tag("label", button, tag("span", hertz(model.frequencies[index]))))
        parts = [*_field(model, case, index), *_weights(model, index)]
        views.append(tag("div", *parts, data_frequency=str(index), hidden=not shown))
    selector = tag("div", *choices, class_="selector", role="radiogroup", aria_label="Frequency")
    return [selector, *views]


def _field(model: Model, case: Case, index: int) -> list[Markup]:
    frequency = model.frequencies[index]
    error = case.own.expected[index]
    text = f"At {hertz(frequency)} the expected error is "
    text += "unknown " if np.isnan(error) else f"{decibels(error)} "
    text += f"{case.where}. "
    if len(model.receivers) == 1 and has_fixed_sources(model):
        return [tag("p", text, "With one receiver and no new sources, there is no region to map.")]
    field = field_map(model, frequency)
    region = "source" if len(model.receivers) == 1 else "receiver"
    text += f"The figures show the {region} region{field.zone} for the {field.fixed}."
    if field.section.outline is not None:
        text += " Dots are measured positions in or near the plane."
        text += " Each frequency has its own colour scales."
    elif field.measured is not None:
        text += (
            " The band is for the room's true field. The measured points also hold noise, which "
            "the prediction leaves out, so each has a bar of two standard deviations of that."
        )
    return [tag("p", text), row_of(field_panels(field))]


def _weights(model: Model, index: int) -> list[Markup]:
    heading = tag("h3", "Directional weights")
    band = model.band_numbers()[index]
    if isinstance(kernel := model.bands[band].kernel, Uniform) or grouped_of(kernel):
        return [heading, tag("p", "The uniform kernel weighs every direction alike.")]
    ends = model.frequencies[model.band_numbers() == band][[0, -1]]
    text = "How strongly the kernel expects sound from each direction, in the frame of the data."
    if "specular" in model.settings.parts:
        text += " Mirrored arrivals are those that the walls of a box tie to a departure."
    panels = weight_panels(kernel, hertz(*ends))
    return [heading, tag("p", text), row_of(panels, WEIGHT_HEIGHT)]


def early(model: Model) -> list[Markup]:
    assert model.early and model.timing
    count = model.subbands[-1].frames
    hop = model.padding * model.timing.length / model.timing.sample_rate / count
    lowest = model.frequencies[model.centres[model.early.first]]
    central = int(np.linalg.norm(model.sources - model.sources.mean(0), axis=1).argmin())
    text = (
        f"Above {hertz(lowest)}, each of these frames of {2e3 * hop:.0f} ms has a weight of its "
        "own, which adds to the directional weights above. It shows the paths that reach the "
        "receivers then, apart from a fitted direct path. Other frames gained nothing from one."
    )
    height = WEIGHT_HEIGHT if len(span(model.receivers)) > 1 else style.PANEL_HEIGHT
    return [tag("p", text), row_of(early_panels(model.early, hop, count, central), height)]


def response(model: Model, test: Data | None, pair: Pair) -> list[Markup]:
    """For the `central_pair` of `test`."""
    sentences = []
    if test is not None and model.bins is not None and not has_responses(model, pair):
        pair, test = central_pair(model, None), None
        sentences.append("The test data lacks frequencies that an impulse response needs.")
    source = f"the source at {style.describe_position(pair.source)} m"
    sentences.append(
        f"This is the most central {'training' if test is None else 'test'} pair, from "
        f"{source if model.sources_known else 'a measured source'} to the receiver at "
        f"{style.describe_position(pair.receiver)} m. Its error over all frequencies is "
        f"{decibels(pair.nmse_db)}."
    )
    if pair.seen:
        sentences.append(
            "The pair was seen in training, so it shows the fit, not the accuracy at new positions."
        )
    if has_responses(model, pair):
        sentences.append(f"Both responses cover only {hertz(*model.frequencies[[0, -1]])}.")
    else:
        cause = "on transfer functions" if model.timing is None else "at chosen frequencies"
        cause = cause if model.bins is None else "with gaps in this pair"
        sentences.append(
            f"The model was fitted {cause}, so it has no impulse response to show. "
            "Magnitude and phase take its place."
        )
    return [tag("p", " ".join(sentences)), row_of(response_panels(model, pair))]
