"""Figures of a model. Each function returns a Matplotlib figure and opens no window."""

from krr_tf.plots.errors import plot_errors
from krr_tf.plots.field import plot_field
from krr_tf.plots.geometry import plot_geometry
from krr_tf.plots.levels import plot_levels
from krr_tf.plots.response import plot_response
from krr_tf.plots.room import plot_map
from krr_tf.plots.weights import plot_weights

__all__ = [
    "plot_errors",
    "plot_field",
    "plot_geometry",
    "plot_levels",
    "plot_map",
    "plot_response",
    "plot_weights",
]
