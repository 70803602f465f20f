"""The part of `benchmarks.speed` that times each command as a whole process."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import krr_tf
from benchmarks.reference import reference

_ROOM = "simulate --rir --fixed-sources --duration 0.5 --max-order 8 --snr 40 --out {}"
_SMALL = "--sources 3 --receivers 12 --test-sources 3 --test-receivers 4 --sample-rate 8000"
_LARGE = "--sources 24 --receivers 96 --test-sources 24 --test-receivers 16 --sample-rate 16000"
_PAIR = "model --sources s.csv --receivers r.csv"
_COMMANDS = {
    "inspect DATA": "inspect {train}",
    "fit": "fit {train} --out model",
    "inspect MODEL": "inspect model",
    "predict --rir": f"predict {_PAIR} --rir --out plain.wav",
    "predict --full-band --binaural": f"predict {_PAIR} --rir --full-band --binaural --out b.wav",
    "predict --std": f"predict {_PAIR} --std --out spectra.npz",
    "parameters": f"parameters {_PAIR} --out parameters.csv",
    "map": "map model --source={source} --out map.png",
    "auralize": "auralize model dry.wav --source s.csv --receiver r.csv --out wet.wav",
    "evaluate": "evaluate model {test}",
    "predict, a picture": f"predict {_PAIR} --out levels.png",
    "suggest": "suggest model",
    "report": "report model --out report.html",
    "export": "export model --out served",
}


def _seconds(folder: Path, *line: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *line], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def _run(folder: Path, command: str) -> float:
    return _seconds(folder, "-m", "krr_tf_cli", *command.split())


def _times(folder: Path, train: Path, test: Path) -> dict[str, float]:
    data = krr_tf.read_data(train)
    np.savetxt(folder / "s.csv", data.sources[:1], delimiter=",")
    np.savetxt(folder / "r.csv", [data.receivers[:2].mean(0)], delimiter=",")
    soundfile.write(folder / "dry.wav", np.random.default_rng(0).normal(0, 0.01, 480_000), 48000)
    names = {"train": train, "test": test, "source": ",".join(map(str, data.sources[0]))}
    return {name: _run(folder, line.format(**names)) for name, line in _COMMANDS.items()}


def commands() -> None:
    office, found = reference("measured", "office"), {}
    for name, sizes in {"small": _SMALL, "office": None, "large": _LARGE}.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder, files = Path(scratch), (office, office)
            if sizes:
                _run(folder, f"{_ROOM.format('room')} {sizes}")
                files = folder / "room/train.npz", folder / "room/test.npz"
            found[name] = _times(folder, *files)
    bare = min(_seconds(Path(), "-c", "import tensorflow") for _ in range(3))
    print(f"Seconds of a whole process, of which importing TensorFlow alone takes {bare:.1f}")
    print(f"  {'':32}" + "".join(f"{name:>8}" for name in found))
    for command in _COMMANDS:
        print(f"  {command:32}" + "".join(f"{own[command]:8.1f}" for own in found.values()))
