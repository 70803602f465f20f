"""Directional weights as maps of the sphere."""

import numpy as np
from matplotlib.figure import Figure

from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import weight_views
from krr_tf.model import Model, find_frequencies

_RANGE_DB = 30


def plot_weights(model: Model, frequency: float) -> Figure:
    """The learned weight on each direction, in the frame of the data, at one of the model's frequencies."""
    (index,) = find_frequencies(frequency, model.frequencies, "The model")
    return weights_figure(model.bands[model.solutions[index].band].kernel, f"{frequency:g} Hz")


def weights_figure(kernel: Kernel, title: str) -> Figure:
    """One map for each part of `kernel`, on a common scale."""
    azimuth, elevation = np.meshgrid(*(np.radians(np.arange(1 - x, x, 2)) for x in (180, 90)))
    ring = np.cos(elevation)
    directions = np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.sin(elevation)], -1)
    views = weight_views(kernel, directions.reshape(-1, 3))
    levels = {name: 10 * np.log10(x.clip(1e-12)).reshape(ring.shape) for name, x in views.items()}
    top = max(3.0, *(level.max() for level in levels.values()))
    bottom = max(top - _RANGE_DB, min(-3.0, *(level.min() for level in levels.values())))

    figure = Figure(figsize=(6.4, 0.4 + 2.8 * len(levels)), layout="constrained")
    panels = figure.subplots(len(levels), squeeze=False)[:, 0]
    for axes, (name, level) in zip(panels, levels.items(), strict=True):
        image = axes.imshow(
            level, "viridis", vmin=bottom, vmax=top, origin="lower", extent=(-180, 180, -90, 90)
        )
        axes.set(title=f"{name.capitalize()}, {title}", ylabel="Elevation (°)")
        axes.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
    panels[-1].set_xlabel("Azimuth from x towards y (°)")
    figure.colorbar(image, ax=list(panels), label="Weight (dB re uniform)", shrink=0.9)
    return figure
