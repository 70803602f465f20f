"""Figures of a model. Each function returns a Matplotlib figure and opens no window."""

from krr_tf.plots.errors import plot_errors
from krr_tf.plots.weights import plot_weights

__all__ = ["plot_errors", "plot_weights"]
