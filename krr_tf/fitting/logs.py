"""TensorBoard logs: a run for each band, and one that spans the frequencies."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.fitting.learning import Learned
from krr_tf.model import Model
from krr_tf.runtime import tf
from krr_tf.summary import summarize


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

    from krr_tf.plots.weights import weights_figure

    # Leading zeros keep TensorBoard's alphabetical list in order.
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
            tf.summary.scalar("training/loss", value, step, about[objective])
        for tag, series in learned.history.items():
            for step, value in enumerate(series):
                if np.ndim(value):
                    tf.summary.histogram(f"kernel/{tag}", value, step)
                else:
                    tf.summary.scalar(
                        f"{'training' if tag == 'lambda' else 'kernel'}/{tag}", value, step
                    )
        canvas = FigureCanvasAgg(weights_figure(learned.band.kernel, title))
        canvas.draw()
        picture = np.asarray(canvas.buffer_rgba())[None, ..., :3]
        tf.summary.image(
            "directional_weights", picture, int(np.argmin([*learned.band.losses, np.inf]))
        )


def write_spectrum(folder: Path, model: Model) -> None:
    """Figures against frequency, with hertz as the step."""
    summary = summarize(model)
    with _run(folder / "spectrum"):
        for name in ("expected_nmse_db", "expected_receiver_nmse_db", "noise_db"):
            for frequency, value in zip(model.frequencies, summary[name], strict=True):
                tf.summary.scalar(f"by_frequency_in_hz/{name}", value, round(frequency))
