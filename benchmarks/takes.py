"""From one microphone's takes to a subwoofer's place: python -m benchmarks.takes [PART ...].

All parts need the reference data.
"""

import tempfile
import time
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
from scipy.signal import butter, fftconvolve, sosfilt
from scipy.signal.windows import tukey

import krr_tf
from benchmarks.command import run_parts
from benchmarks.reference import (
    STUDY_BANDS,
    STUDY_TOP,
    classroom_data,
    office_data,
    reference,
    room_data,
    row,
)
from krr_tf.measurements.sweeps.division import divider
from krr_tf.measurements.sweeps.programme import programme_of
from tests.takes import impulse_text, played_file, swept, with_harmonics, write_pairs, write_takes


def chirps() -> None:
    """The zones as mono takes: each starts when it will, 50 ppm fast, with 3% distortion."""
    train, test = room_data("zones")
    played = played_file(swept(20, 1800, 3, 4000), swept(700, 1650, 0.3, 4000, "linear"), 4000)

    def show(label: str, data: krr_tf.ImpulseResponses) -> None:
        model = krr_tf.fit(data, max_frequency=STUDY_TOP)
        row(label, [krr_tf.evaluate(model, test, band=x).pooled_nmse_db for x in STUDY_BANDS], 2)

    print("zones, over", *(f"{low}-{high}" for low, high in STUDY_BANDS), "Hz")
    show("responses", train)
    for label, file, plays in [
        ("chirps, fixed loudspeaker", played, 8),
        ("chirps, each its own", played, None),
        ("no chirps", played * [1, 0], 0),
    ]:
        with tempfile.TemporaryDirectory() as name:
            folder, start = (
                write_takes(Path(name, "takes"), train, file, plays),
                time.perf_counter(),
            )
            data = krr_tf.read_data(folder, sweep=folder / "played.wav")
            doubts = sum(".wav has" in x for x in data.notes)
            print(f"  576 takes: {time.perf_counter() - start:.1f} s, {doubts} warnings")
            show(label, data)


def gaps(seed: int = 7) -> None:
    """Takes of five rooms, with various sweeps, noises and distortions, and a lost buffer."""
    rng, counts = np.random.default_rng(seed), Counter[tuple[object, ...]]()
    hall = krr_tf.read_data(reference("measured", "hall", "hall.npz"))
    rooms = [office_data(), classroom_data(), hall, room_data("zones")[1], room_data("bass")[1]]
    for data, snr, _ in product(rooms, (20, 30, 50, 70), range(15)):
        rate, rir = (
            round(data.sample_rate),
            krr_tf.select(data, [0], [rng.integers(8)]).rir[:][0, 0],
        )
        rir = rir[: 3 * rate if rate < 48000 else rate // 5]  # the office's tail is noise
        rir = sosfilt(
            butter(2, 30, "high", fs=rate, output="sos"), rir * tukey(2 * len(rir), 0.3)[len(rir) :]
        )
        if woofer := rng.random() < 0.3:
            rir = sosfilt(butter(4, 120, fs=rate, output="sos"), rir)
        low, high, seconds = rng.choice([5, 10, 20]), 0.42 * rate, rng.uniform(2, 6)
        sweep = swept(low, high, seconds, rate)
        take = fftconvolve(with_harmonics(np.pad(sweep, rate), rng.choice([0, 0.03, 0.1])), rir)
        take += rng.normal(size=len(take)) * take.std() * 10 ** (-snr / 20)
        hertz = np.exp(rng.uniform(np.log(40), np.log(110 if woofer else 0.8 * high)))
        at = rate + int(len(sweep) * np.log(hertz / low) / np.log(high / low))
        lost = np.delete(
            take, np.s_[at : at + max(int(rate * rng.choice([1.3, 5.3, 21]) / 1e3), 1)]
        )
        divide = divider(programme_of("sweep", sweep[:, None], rate, rate))
        good, bad = (divide(x[None], 1)[0] for x in (take, lost))
        counts["doubted", snr] += isinstance(good, str) or bool(good[1].doubts)
        counts["found", snr] += isinstance(bad, str)
    print("Of 75 takes at each SNR of 20, 30, 50 and 70 dB:")
    for name in ("doubted", "found"):
        row(
            {"doubted": "good, with a warning", "found": "gaps found"}[name],
            [counts[name, x] for x in (20, 30, 50, 70)],
            0,
        )


def places(seed: int = 1) -> None:
    """The bass room, from its responses and from REW's exports with an acoustic reference."""
    (train, test), rate = room_data("bass"), 1000
    woofer = np.r_[
        butter(4, 120, fs=rate, output="sos"), butter(2, 22, "high", fs=rate, output="sos")
    ]
    heard, ways = (
        sosfilt(woofer, train.rir[:]),
        np.linalg.norm(train.receivers - [0.5, 1.2, 1.1], axis=1),
    )

    def write(path: Path, source: int, seat: int) -> None:
        text = impulse_text(
            np.pad(heard[source, seat], (rate, 0)), rate, -1 - ways[seat] / 343, "using an acoustic"
        )
        path.with_suffix(".txt").write_text(text)

    with tempfile.TemporaryDirectory() as name:
        exports = krr_tf.read_data(write_pairs(Path(name, "rew"), train, write))
        models = {"responses": krr_tf.fit(train), "exports": krr_tf.fit(exports)}
    hertz, levels = (
        np.fft.rfftfreq(test.rir.shape[2], 1 / rate),
        20 * np.log10(np.abs(np.fft.rfft(test.rir[:]))),
    )
    for label, model in models.items():
        rng, rows = np.random.default_rng(seed), []
        for _ in range(100):
            seats = rng.choice(len(test.receivers), rng.integers(4, 9), replace=False)
            found = krr_tf.place(model, test.receivers[seats], test.sources)
            true = levels[:, seats][..., (hertz >= 20) & (hertz <= 120)].std(1).mean(1)
            order = [test.sources.tolist().index(x["sources"][0]) for x in found.ranking]
            marks = [x["like_best"] for x in found.ranking]
            rows.append(
                [np.sum(true < true[order[0]]) < 3, marks[order.index(true.argmin())], sum(marks)]
            )
        hits, marked, many = np.mean(rows, 0)
        print(
            f"From {label}: among the three truly best in {hits:.0%} of 100 choices of seats, "
            f"and in {np.sum(rows[:20], 0)[0]} of the first 20"
        )
        print(f"  {many:.1f} are marked as alike, with the best among them in {marked:.0%}")
    for _ in range(2):
        start = time.perf_counter()
        krr_tf.place(models["responses"], test.receivers[:8], count=2)
        print(f"Two subwoofers among 500 places, for 8 seats: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    run_parts(__doc__, chirps, gaps, places)
