"""TensorBoard logs: a run for each band."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.fitting.learning import Learned
from krr_tf.runtime import tf


@contextmanager
def _run(folder: Path) -> Iterator[None]:
    shutil.rmtree(folder, ignore_errors=True)  # a resumed fit may have begun it
    try:
        with tf.device("/CPU:0"):
            writer = tf.summary.create_file_writer(str(folder), max_queue=10_000)
            with writer.as_default():
                yield
            writer.close()
    except tf.errors.OpError as error:
        raise KrrError(f"Cannot write {folder}: {error.message.splitlines()[0]}") from error


def write_band(folder: Path, frequencies: np.ndarray, learned: Learned, objective: str) -> None:
    """The course of training, and a picture of the weights at its end."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from krr_tf.plots.style import figure_of
    from krr_tf.plots.weights import WEIGHT_HEIGHT, weight_panels

    # Leading zeros here, and the numbers of the tags, order TensorBoard's alphabetical lists.
    ends = (f"{f:09.3f}".rstrip("0").rstrip(".") for f in np.unique(frequencies[[0, -1]]))
    name = "-".join(ends) + "Hz"
    title = " to ".join(f"{f:g}" for f in np.unique(frequencies[[0, -1]])) + " Hz"
    about = {
        "loo": "Mean squared leave-one-out error over the power of the fitted values.",
        "likelihood": "Negative log marginal likelihood of a pair, less a constant.",
    }
    with _run(folder / name):
        for step, loss in enumerate(learned.band.losses):
            value = np.exp(loss) if objective == "loo" else loss
            tf.summary.scalar("1_training/loss", value, step, about[objective])
        for tag, series in learned.history.items():
            write = tf.summary.histogram if series.ndim > 1 else tf.summary.scalar
            for step, value in enumerate(series):
                write(f"{'1_training' if tag == 'lambda' else '2_kernel'}/{tag}", value, step)
        kept = int(np.argmin([*learned.band.losses, np.inf]))
        for number, panel in enumerate(weight_panels(learned.band.kernel, title), 1):
            figure = figure_of([panel], height=WEIGHT_HEIGHT)
            figure.set(size_inches=(3.8, 2.2), dpi=90)  # about the size of a card
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            picture = np.asarray(canvas.buffer_rgba())[None, ..., :3]
            tf.summary.image(f"3_directional_weights/part_{number}", picture, kept)
