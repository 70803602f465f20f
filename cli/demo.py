"""`krr-tf demo`."""

import shlex
import sys
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Option

import krr_tf

from . import options
from .outputs import claim_files
from .printing import print_table
from .progress import progress_printer


def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder, krr-tf-demo.")
    ] = None,
    frequencies: options.Frequencies = "100:1600:150",
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate the paper's room and fit it. The error is set beside the uniform kernel's.

    It ends with a walk through that room, for headphones.
    """
    from krr_tf.formats.files.atomic import atomic_file, refuse_existing
    from krr_tf.formats.files.ownership import sign
    from krr_tf.model.folder import refuse_foreign

    names = (Path("krr-tf-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    folder = out or next(name for name in names if not name.exists())
    refuse_existing(folder, overwrite)
    claim_files(folder, ["train.npz", "test.npz", "nmse.png", "binaural.wav"], overwrite)
    if (folder / "model").exists():
        refuse_foreign(folder / "model")
    print("Simulating 41 x 41 measurements in the paper's room", file=sys.stderr)
    train, test = krr_tf.simulate(frequencies)
    for name, data in {"train.npz": train, "test.npz": test}.items():
        krr_tf.write_data(data, folder / name, overwrite=overwrite)
        sign(folder, [name])
    model = krr_tf.fit(
        train, device=device, out=folder / "model", overwrite=overwrite, progress=progress_printer()
    )
    print("Fitting the uniform kernel, to compare", file=sys.stderr)
    uniform = krr_tf.fit(train, kernel="uniform", direct="free-field", device=device)
    ours, baseline = (krr_tf.evaluate(m, test, device=device) for m in (model, uniform))

    print("NMSE in dB at 95 x 95 new positions. The expected error uses the training data alone.")
    print_table(
        ours.frequencies,
        {"uniform": baseline.nmse_db, "specular": ours.nmse_db, "expected": ours.expected_nmse_db},
    )
    from krr_tf.plots import plot_errors

    with atomic_file(folder / "nmse.png", overwrite) as scratch:
        plot_errors({"specular": ours, "uniform": baseline}).savefig(scratch, dpi=130)
    sign(folder, ["nmse.png"])
    print(f"Wrote the data, the model and nmse.png to {folder}.")
    print(
        f"To see the training: tensorboard --logdir {shlex.quote(str(folder / 'model' / 'logs'))}"
    )
    print("Measuring responses of one loudspeaker, to listen to", file=sys.stderr)
    _write_walk(folder / "binaural.wav", device, overwrite)
    sign(folder, ["binaural.wav"])
    print(f"To walk and turn in that room, put on headphones and play {folder / 'binaural.wav'}")


def _write_walk(path: Path, device: str, overwrite: bool) -> None:
    """Four seconds in which the listener crosses 32 plain microphones and turns once round."""
    import numpy as np

    from krr_tf.formats.wav.audio import write_audio

    rate = 16000
    data, _ = krr_tf.simulate(
        rir=True, sample_rate=rate, duration=0.25, snr=50, layout="ball",
        sources=1, receivers=32, test_sources=1, test_receivers=1,
    )  # fmt: skip
    model = krr_tf.fit(data, kernel="uniform", calibrate="off", device=device)
    times = np.arange(4 * rate) / rate
    claps = np.random.default_rng(0).normal(size=len(times)) * np.exp(-(times % (1 / 3)) / 0.01)
    walk = data.receivers.mean(0) + np.outer([-1, 1], [0.1, 0, 0])
    wet = krr_tf.auralize(
        model, claps, rate, data.sources[0], walk, binaural=True, yaw=[0, 360], device=device
    )
    write_audio(path, 0.7 * wet / np.abs(wet).max(), rate, overwrite)
