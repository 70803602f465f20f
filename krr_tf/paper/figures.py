"""The paper's result figures."""

import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from krr_tf.acoustics.geometry import radius
from krr_tf.errors import KrrWarning
from krr_tf.model.prediction import predict
from krr_tf.model.record import Model
from krr_tf.plots import plot_errors, plot_weights
from krr_tf.simulation.rooms import simulate
from krr_tf.uses.evaluation import Evaluation

_MAPPED = ("uniform", "sunken-sphere", "adaptive", "specular")
_SOURCE = np.array([[0.65, 0.8, 0.48]])  # the centre of the source region; the receivers' is -it
_REACH, _POINTS = 0.25, 51  # m from the centre, and points along a side of a map


def draw_figures(
    models: dict[str, Model],
    evaluations: dict[str, Evaluation],
    frequency: float,
    room: dict[str, Any],
) -> dict[str, Figure]:
    """By name. The maps are of the horizontal plane through the centre of the receiver region."""
    x, y = np.meshgrid(*[np.linspace(-_REACH, _REACH, _POINTS)] * 2)
    plane = np.c_[x.ravel(), y.ravel(), np.zeros(x.size)] - _SOURCE
    true: Any = simulate([frequency], test_sources=_SOURCE, test_receivers=plane, **room)[1]
    truth = true.atf.reshape(x.shape)
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # the maps reach outside
        fields = {
            name: predict(models[name], _SOURCE, plane, frequencies=frequency).atf.reshape(x.shape)
            for name in _MAPPED
        }
    edge = radius(models["uniform"].receivers)
    top = np.abs(truth.real).max()
    inside = x**2 + y**2 <= edge**2
    errors = {}
    for name, h in fields.items():
        error = np.abs(h - truth) ** 2 / np.mean(np.abs(truth[inside]) ** 2)
        errors[f"{name}\n{10 * np.log10(error[inside].mean()):.1f} dB inside"] = 10 * np.log10(
            error
        )
    real = {name: h.real for name, h in {"true": truth, **fields}.items()}
    return {
        "nmse": plot_errors(evaluations, expected=False),
        "fields": _maps(real, edge, f"Re h at {frequency:g} Hz (1/m)", "RdBu_r", (-top, top)),
        "errors": _maps(errors, edge, "Normalised squared error (dB)", "cividis", (-35, 0)),
        "weights": plot_weights(models["adaptive"], frequency),
    }


def _maps(
    maps: dict[str, np.ndarray], edge: float, label: str, colours: str, limits: tuple[float, float]
) -> Figure:
    figure = Figure(figsize=(1.4 + 2.2 * len(maps), 2.9), layout="compressed")
    panels = figure.subplots(1, len(maps), sharey=True)
    x, y, _ = -_SOURCE[0]
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        extent = (x - _REACH, x + _REACH, y - _REACH, y + _REACH)
        image = axes.imshow(values, colours, clim=limits, origin="lower", extent=extent)
        axes.add_patch(Circle((x, y), edge, fill=False))
        axes.set(title=name, xlabel="x (m)")
    panels[0].set_ylabel("y (m)")
    figure.colorbar(image, ax=list(panels), label=label)
    return figure
