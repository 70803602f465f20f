"""The parts of `benchmarks.speed` that show what `auralize` costs as a sound grows or moves."""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

import krr_tf

SOURCE, SEAT, DOOR = "0.6,0.8,0.5", "-0.7,-0.8,-0.5", "-0.6,-0.8,-0.5"
# Unlike ru_maxrss, the peak in /proc is not inherited from the parent.
_COMMAND = """
import atexit, pathlib, time, krr_tf_cli.main
status = pathlib.Path("/proc/self/status")
peak = lambda: status.read_text().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(time.process_time(), peak()))
krr_tf_cli.main.run()
"""


@cache
def small_model() -> krr_tf.Model:
    train, _ = krr_tf.simulate(
        rir=True, sample_rate=16000, duration=0.25, max_order=8, snr=40,
        sources=4, receivers=14, receiver_radius=0.12, test_sources=1, test_receivers=1,
    )  # fmt: skip
    return krr_tf.fit(train, kernel="uniform", max_frequency=1500)


def played(folder: Path, seconds: int, options: str) -> np.ndarray:
    """CPU seconds and peak MB of the command, in a process of its own, for noise at 48 kHz."""
    noise = np.random.default_rng(0).integers(-3000, 3000, 48000 * seconds, np.int16)
    soundfile.write(folder / "dry.wav", noise, 48000)
    rows = (f"{t},{(SEAT, DOOR)[t // 5 % 2]},{t // 5 % 2 * 30}\n" for t in range(0, seconds + 1, 5))
    (folder / "walk.csv").write_text("t,x,y,z,yaw\n" + "".join(rows))
    line = f"auralize model dry.wav --source {SOURCE} --out wet.wav --overwrite {options}"
    command = [sys.executable, "-c", _COMMAND, *line.split()]
    done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return np.array(done.stdout.split()[-2:], float) * [1, 1024 / 1e6]


def long_sounds() -> None:
    print("The command's peak memory for a long sound, over that for 10 s; target under 300 MB")
    with tempfile.TemporaryDirectory() as name:
        krr_tf.save(small_model(), Path(name) / "model")
        for seconds, options in (
            (600, f"--receiver {SEAT} --binaural --normalize"),
            (600, "--receiver walk.csv --binaural"),
            (60, f"--receiver {SEAT} --ambisonics 7"),
        ):
            short, long = (played(Path(name), x, options) for x in (10, seconds))
            print(
                f"  {seconds} s, {options}: {long[1] - short[1]:+.0f} MB ({short[1]:.0f} to "
                f"{long[1]:.0f} MB, {short[0]:.0f} to {long[0]:.0f} CPU s)",
                flush=True,
            )


def quick_turn() -> None:
    model, dry = small_model(), np.random.default_rng(0).normal(size=20 * 16000)
    places = [np.array(x.split(","), float) for x in (SOURCE, SEAT)]

    def turn(times: list[float]) -> float:
        start = time.process_time()
        krr_tf.auralize(
            model, dry, 16000, *places, receiver_times=times, binaural=True, yaw=[0, 60]
        )
        return time.process_time() - start

    slow, quick = np.median([[turn([0, 20]), turn([10, 10.1])] for _ in range(4)][1:], axis=0)
    print(f"Twenty binaural seconds with a turn of 60 degrees in 0.1 s: {quick:.2f} CPU s")
    print(f"  {quick / slow:.2f} x one that lasts throughout ({slow:.2f} s); target under 2")
