"""The folder of a comparison: its figures, their picture, and a TensorBoard run for each kernel."""

from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.formats.files.ownership import replacing_folder
from krr_tf.formats.json_text import json_text
from krr_tf.runtime import tf
from krr_tf.uses.evaluation import Evaluation


def write_comparison(folder: Path, found: dict[str, Any]) -> None:
    """`found` has the fields of a `Comparison`."""
    from tensorboard.plugins.hparams import api

    from krr_tf.plots import plot_errors

    hertz, series = found["frequencies"], found["kernels"].copy()
    series |= {"nearest measurement": found["nearest"]} if found["nearest"] else {}
    curves = {x: Evaluation(hertz, y["nmse_db"], np.nan * hertz, 0, 0) for x, y in series.items()}
    with replacing_folder(folder) as scratch, tf.device("/CPU:0"):
        (scratch / "comparison.json").write_text(json_text(found), encoding="utf-8")
        plot_errors(curves).savefig(scratch / "comparison.png", dpi=150)
        for number, (name, figures) in enumerate(series.items()):
            run = f"{number}_" + "".join(x if x.isalnum() else "_" for x in name)
            writer = tf.summary.create_file_writer(str(scratch / "logs" / run))
            with writer.as_default():
                api.hparams({"kernel": name, "folds": len(found["folds"]), "role": found["role"]})
                for tag in (x for x in figures if x != "nmse_db"):
                    tf.summary.scalar(tag, figures[tag], 0)
            writer.close()
