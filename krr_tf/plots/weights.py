"""Directional weights as maps of the sphere."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import weight_views
from krr_tf.measurements.frequencies import find_frequencies
from krr_tf.model.record import Model
from krr_tf.plots.style import Panel, color_bar, color_limits, figure_of, label

WEIGHT_HEIGHT = 2.4  # inches, of a panel; a taller one pushes its labels over the edge
_RANGE_DB = 30


def plot_weights(model: Model, frequency: float) -> Figure:
    """The learned weight on each direction, in the data's frame, at a frequency of the model.

    The default kernel learns from which directions the sound comes:

    >>> import krr_tf
    >>> from krr_tf import plots
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, steps=2)
    >>> figure = plots.plot_weights(model, 300)
    >>> figure.savefig("weights.png")
    >>> type(figure).__name__
    'Figure'
    """
    (index,) = find_frequencies(frequency, model.frequencies, "The model")
    panels = weight_panels(model.bands[model.band_numbers()[index]].kernel, f"{frequency:g} Hz")
    return figure_of(panels, height=WEIGHT_HEIGHT, stacked=True)


def weight_panels(kernel: Kernel, title: str) -> list[Panel]:
    """One map for each part of `kernel`, each on its own scale: they can differ by 30 dB."""
    directions = sphere_directions()
    panels: list[Panel] = []
    for name, view in weight_views(kernel, directions.reshape(-1, 3)).items():
        levels = 10 * np.log10(view.clip(1e-12)).reshape(directions.shape[:2])
        heading = f"{name[:1].upper()}{name[1:]}, {title}"
        panels.append(partial(sphere_map, levels, _RANGE_DB, heading, "Weight (dB re uniform)"))
    return panels


def sphere_directions() -> np.ndarray:
    """Unit vectors [elevation, azimuth, 3], four degrees apart."""
    azimuth, elevation = np.meshgrid(*(np.radians(np.arange(2 - x, x, 4)) for x in (180, 90)))
    ring = np.cos(elevation)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.sin(elevation)], -1)


def sphere_map(levels: np.ndarray, depth: float, title: str, quantity: str, axes: Axes) -> None:
    """`levels` in dB at `sphere_directions`, down to `depth` below the highest."""
    image = axes.imshow(levels, "viridis", origin="lower", extent=(-180, 180, -90, 90))
    image.set(clim=color_limits(levels.min(), levels.max(), depth), interpolation="spline16")
    axes.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
    label(axes, "Azimuth from x towards y (°)", "Elevation (°)", title)
    color_bar(axes, image, quantity)
