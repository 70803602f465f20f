"""The parts of `benchmarks.accuracy` that score responses above the arrays' limit."""

import numpy as np
from scipy.signal import resample

import krr_tf
from benchmarks.reference import classroom_split, office_split, row
from benchmarks.responses import nearest
from krr_tf.measurements.decay import start_samples
from krr_tf.measurements.records import ImpulseResponses
from krr_tf.measurements.room_acoustics import in_octave

ROOM, SPEED = np.array([3.2, 4.0, 2.7]), 343.0
_FINE = 16  # times the sample rate, at which a pulse's peak is looked for


def octave_db(
    rir: np.ndarray, test: ImpulseResponses, centres: list[float], first: float = np.inf
) -> list[float]:
    """The NMSE in each octave, up to `first` seconds after the measured onset."""
    truth, rate = test.rir[:][..., : rir.shape[2]].reshape(-1, rir.shape[2]), test.sample_rate
    early = np.arange(truth.shape[1]) < start_samples(truth)[:, None] + first * rate
    parts = np.array([rir.reshape(truth.shape) - truth, truth]) * early
    sums = (np.sum(in_octave(parts, x, rate) ** 2, (1, 2)) for x in centres)
    return [10 * np.log10(error / power) for error, power in sums]


def octaves() -> None:
    for name, (train, test), duration in [
        ("office", office_split(), 0.25),
        ("classroom", classroom_split(), None),
    ]:
        model = krr_tf.fit(train, duration=duration)
        table = krr_tf.evaluate(model, test).octaves
        print(f"{name}, fitted up to {model.frequencies[-1]:.0f} Hz")
        row("Hz", table["frequencies"], 0)
        for key in table["model"]:
            row(key, table["model"][key], 2)
            row("  nearest measured", table["nearest"][key], 2)
        rir = krr_tf.predict(model, test.sources, test.receivers, rir=True, full_band=True).rir[:]
        plain = krr_tf.predict(model, test.sources, test.receivers, rir=True).rir[:]
        others = {"plain prediction": plain, "nearest measured": nearest(train, test)}
        for label, first in {"first 5 ms": 0.005, "first 0.5 s": 0.5, "all": np.inf}.items():
            row(label, octave_db(rir, test, table["frequencies"], first), 2)
            for who, own in others.items():
                errors = octave_db(own[..., : rir.shape[2]], test, table["frequencies"], first)
                row(f"  {who}", errors, 2)


def path_errors(rir: np.ndarray, test: ImpulseResponses) -> tuple[np.ndarray, np.ndarray]:
    """Of the peak at the direct sound and at each wall's: its time in samples and its level in dB.

    Each is [L, M, 7], against the peak that the true response has there, and NaN if another path
    has moved that by a quarter of a sample or 1.5 dB.
    """
    images = np.repeat(test.sources[:, None], 7, 1)
    for wall in range(6):
        images[:, wall + 1, wall // 2] = (-1) ** wall * ROOM[wall // 2] - test.sources[:, wall // 2]
    ways = np.linalg.norm(images[:, None] - test.receivers[:, None], axis=-1)
    due = ways / SPEED * test.sample_rate * _FINE
    near = np.round(due).astype(int)[..., None] + np.arange(
        -1.5 * _FINE, 1.5 * _FINE + 1, dtype=int
    )
    times, levels = [], []
    for responses in (rir, test.rir[:]):
        fine = resample(responses[..., :1024], 1024 * _FINE, axis=2)
        values = np.take_along_axis(fine[:, :, None], near, 3)
        times.append((near[..., 0] + values.argmax(3) - due) / _FINE)
        levels.append(20 * np.log10(values.max(3).clip(1e-9) * ways))
    clear = (np.abs(times[1]) < 0.25) & (np.abs(levels[1] - np.median(levels[1], (0, 1))) < 1.5)
    return np.where(clear, np.subtract(*times), np.nan), np.where(
        clear, np.subtract(*levels), np.nan
    )


def reflections() -> None:
    print("the paper's room at 16 kHz, 8 new sources x 8 new receivers: the direct sound, then")
    print("each wall's reflection")
    for count, snr in [(25, 30), (12, 20)]:
        train, test = krr_tf.simulate(
            rir=True, sample_rate=16000, duration=0.125, max_order=12, snr=snr,
            sources=count, receivers=count, test_sources=8, test_receivers=8,
        )  # fmt: skip
        model = krr_tf.fit(train)
        rir = krr_tf.predict(model, test.sources, test.receivers, rir=True, full_band=True).rir[:]
        times, levels = path_errors(rir, test)
        print(f"{count} x {count} at {snr} dB SNR, {len(model.full_band.reflections.owners)} paths")
        row("pairs where it is clear", np.isfinite(times).sum((0, 1)), 0)
        row("worst time, samples", np.nanmax(np.abs(times), (0, 1)), 2)
        row("worst level, dB", np.nanmax(np.abs(levels), (0, 1)), 2)
        row("mean level error, dB", np.nanmean(np.abs(levels), (0, 1)), 2)


PARTS = (octaves, reflections)
