"""The reference data, which lies beside the checkout, and the scores that benchmarks share."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

import krr_tf
from benchmarks.command import MissingDataError
from krr_tf.measurements.records import Data, ImpulseResponses

STUDY_BANDS = [(100, 400), (400, 800), (800, 1200), (1200, 1550)]  # Hz
STUDY_TOP = 1650.0  # Hz, up to which its simulation is good
OFFICE_BANDS = [(200, 400), (400, 800), (800, 1600), (1600, 2400)]
OFFICE_SPEED = 340.0  # m/s


def reference(*parts: str) -> Path:
    """A path in the reference data. Without it, the part that asks is skipped."""
    path = Path(__file__).resolve().parents[2].joinpath("shared", *parts)
    if not path.exists():
        raise MissingDataError(path)
    return path


def row(name: str, values: np.ndarray | list[float], digits: int = 1) -> None:
    print(f"  {name:<26}", *(f"{x:7.{digits}f}" for x in values), flush=True)


def room_data(name: str) -> tuple[Data, Data]:
    train, test = (
        krr_tf.read_data(reference("rooms", name, f"{x}.npz")) for x in ("train", "test")
    )
    return train, test


def office_data() -> Data:
    return replace(krr_tf.read_data(reference("measured", "office")), sound_speed=OFFICE_SPEED)


def classroom_data() -> Data:
    return krr_tf.read_data(reference("measured", "classroom", "classroom.npz"))


def office_split(data: Data | None = None) -> tuple[Data, Data]:
    data = data or office_data()
    kept = np.arange(1, 32, 3)
    between = np.setdiff1d(np.arange(1, 32), kept)
    return krr_tf.select(data, receivers=kept), krr_tf.select(data, receivers=between)


def bands_db(
    predicted: np.ndarray, truth: np.ndarray, sample_rate: float, bands: Iterable[tuple[int, int]]
) -> np.ndarray:
    """The NMSE of responses [..., T], pooled over each band with its lower edge."""
    hertz = np.fft.rfftfreq(truth.shape[-1], 1 / sample_rate)
    error, power = (np.sum(np.abs(np.fft.rfft(x)) ** 2, (0, 1)) for x in (predicted - truth, truth))
    within = np.array([(hertz >= low) & (hertz < high) for low, high in bands])
    return 10 * np.log10((within @ error) / (within @ power))


def response_db(
    model: krr_tf.Model, test: ImpulseResponses, bands: Iterable[tuple[int, int]], **options: bool
) -> np.ndarray:
    """`bands_db` of the model's responses, over their length."""
    predicted = krr_tf.predict(model, test.sources, test.receivers, rir=True, **options).rir[:]
    return bands_db(predicted, test.rir[:][..., : predicted.shape[2]], test.sample_rate, bands)


def office_split_db(train: Data, test: Data, **options: object) -> list[float]:
    """The first quarter second at multiples of 20 Hz, pooled over each of OFFICE_BANDS."""
    model = krr_tf.fit(train, frequencies=np.arange(200, 2400, 20), duration=0.25, **options)
    bands = (np.arange(*band, 20) for band in OFFICE_BANDS)
    return [krr_tf.evaluate(model, test, frequencies=band).pooled_nmse_db for band in bands]


def classroom_split(data: Data | None = None) -> tuple[Data, Data]:
    data = data or classroom_data()
    return krr_tf.select(data, receivers=[0, 1, 2, 4, 5, 7]), krr_tf.select(data, receivers=[3, 6])
