"""TensorBoard logs: a run for the room's axes and one for each band, written step by step."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.fitting.learning import Step
from krr_tf.model.record import Band, Early, Place
from krr_tf.runtime import tf

if TYPE_CHECKING:
    from krr_tf.plots.style import Panel

ROOM, EARLY = "room_axes", "early_frames"
_ABOUT = {
    "loo": "Mean squared leave-one-out error over the power of the fitted values.",
    "likelihood": "Negative log marginal likelihood of a pair, less a constant.",
}
_LEFT_OUT = "NMSE of the kernel that is kept, at whole positions that are left out."


def band_name(frequencies: np.ndarray) -> str:
    """Leading zeros here, and the numbers of the tags, order TensorBoard's alphabetical lists."""
    ends = (f"{f:09.3f}".rstrip("0").rstrip(".") for f in np.unique(frequencies[[0, -1]]))
    return "-".join(ends) + "Hz"


class Logs:
    """The runs that are being written. Without a folder it writes nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._writers = folder, dict[str, Any]()

    def write_step(self, run: str, step: Step, objective: str) -> None:
        """Step 0 begins the run anew: a stopped fit, or a worker that died, may have begun it."""
        if self._folder is None:
            return
        if step.number == 0:
            self.end(run)
            shutil.rmtree(self._folder / run, ignore_errors=True)
        with self._writing(self._folder, run):
            if step.loss is not None:
                loss = np.exp(step.loss) if objective == "loo" else step.loss
                tf.summary.scalar("1_training/loss", loss, step.number, _ABOUT[objective])
            for tag, value in step.values.items():
                write = tf.summary.histogram if np.ndim(value) else tf.summary.scalar
                group = "1_training" if tag == "lambda" else "2_kernel"
                write(f"{group}/{tag}", value, step.number)

    def write_early(self, early: Early | None, hop: float, count: int) -> None:
        """A picture of each early frame's weight, with its number as the step."""
        if self._folder is None or early is None:
            return
        from krr_tf.plots.early import early_panels

        shutil.rmtree(self._folder / EARLY, ignore_errors=True)
        pictures = list(_pictures(early_panels(early, hop, count)))
        with self._writing(self._folder, EARLY):
            for number, picture in enumerate(pictures):
                tf.summary.image("3_directional_weights/early", picture, number)
        self.end(EARLY)

    def end(self, run: str, learned: Any = None) -> None:
        """With its weights' pictures and left-out errors, if it has `learned` a band's kernel."""
        if self._folder is not None and isinstance(learned, Band) and len(learned.losses):
            from krr_tf.plots.weights import weight_panels

            title = " to ".join(f"{float(x):g}" for x in run.removesuffix("Hz").split("-")) + " Hz"
            pictures = list(_pictures(weight_panels(learned.kernel, title)))
            kept = int(learned.losses.argmin())
            with self._writing(self._folder, run):
                for number, picture in enumerate(pictures, 1):
                    tf.summary.image(f"3_directional_weights/part_{number}", picture, kept)
                for name, error in _left_out_db(learned).items():
                    tf.summary.scalar(f"1_training/left_out_{name}_db", error, kept, _LEFT_OUT)
        if run in self._writers:
            with suppress(tf.errors.OpError):  # all was flushed, or its failure was raised
                self._writers.pop(run).close()

    def close(self) -> None:
        for run in list(self._writers):
            self.end(run)

    @contextmanager
    def _writing(self, folder: Path, run: str) -> Iterator[None]:
        try:
            with tf.device("/CPU:0"):
                if run not in self._writers:
                    self._writers[run] = tf.summary.create_file_writer(str(folder / run))
                with self._writers[run].as_default():  # which flushes as it ends
                    yield
        except tf.errors.OpError as error:
            reason = error.message.splitlines()[0]
            raise KrrError(f"Cannot write {folder / run}: {reason}") from error


def _left_out_db(band: Band) -> dict[str, float]:
    if not band.validations:
        return {}
    errors = np.mean([x.seen / (x.power or np.nan) for x in band.validations], 0)
    return {x.name.lower(): 10 * np.log10(errors[x]) for x in Place if errors[x] > 0}


def _pictures(panels: list["Panel"]) -> Iterator[np.ndarray]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from krr_tf.plots.style import figure_of

    for panel in panels:
        figure = figure_of([panel])
        # About the size of a card. Laying it out by measure would take as long as drawing it.
        figure.set(size_inches=(3.8, 2.2), dpi=90, layout_engine="none")
        figure.axes[0].set_position((0.17, 0.23, 0.6, 0.63))
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        yield np.asarray(canvas.buffer_rgba())[None, ..., :3]
