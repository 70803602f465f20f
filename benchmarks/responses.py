"""The parts of `benchmarks.accuracy` that score whole impulse responses."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import krr_tf
from benchmarks.layouts import expected_db
from benchmarks.reference import (
    OFFICE_BANDS,
    STUDY_BANDS,
    STUDY_TOP,
    bands_db,
    office_split,
    response_db,
    room_data,
    row,
)
from krr_tf.measurements.records import Data
from krr_tf.measurements.spectra import spectra
from krr_tf.model.prediction import to_responses


def study_db(train: Data, **options: str) -> tuple[krr_tf.Model, np.ndarray]:
    model = krr_tf.fit(train, max_frequency=STUDY_TOP, **options)
    return model, response_db(model, room_data("study")[1], STUDY_BANDS)


@cache
def clean_study() -> tuple[krr_tf.Model, np.ndarray]:
    return study_db(room_data("study")[0])


def nearest(train: Data, test: Data) -> np.ndarray:
    """The measured responses [L, M, T] whose positions are closest to those of `test`."""
    sides = ("sources", "receivers")
    indices = (KDTree(getattr(train, x)).query(getattr(test, x))[1] for x in sides)
    return krr_tf.select(train, *indices).rir[:]


def study() -> None:
    print("study, over", *(f"{low}-{high}" for low, high in STUDY_BANDS), "Hz, and in the last")
    print("band's first 30 ms")
    train, test = room_data("study")
    models = {"uniform": study_db(train, kernel="uniform")[0], "default": clean_study()[0]}
    truth, early = test.rir[:], round(0.03 * test.sample_rate)
    results = {"nearest measured": nearest(train, test)} | {
        name: krr_tf.predict(model, test.sources, test.receivers, rir=True).rir[:]
        for name, model in models.items()
    }
    for name, rir in results.items():
        first = bands_db(rir[..., :early], truth[..., :early], test.sample_rate, STUDY_BANDS[-1:])
        row(name, [*bands_db(rir, truth, test.sample_rate, STUDY_BANDS), *first], 2)


def office_responses() -> None:
    bands = [*OFFICE_BANDS, (2400, 4000)]
    print("office split, first 0.25 s of the responses, over", *(f"{a}-{b}" for a, b in bands))
    train, test = office_split()
    row(
        "nearest measured",
        bands_db(nearest(train, test)[..., :12000], test.rir[:][..., :12000], 48000, bands),
        2,
    )
    for name, options in {"uniform": {"kernel": "uniform", "reg": 1e-2}, "default": {}}.items():
        model = krr_tf.fit(train, duration=0.25, max_frequency=4200, **options)
        row(name, response_db(model, test, bands), 2)


def paper_responses() -> tuple[Data, Data]:
    """The paper's room as half-second responses. They take a minute, and so are kept."""
    kept = Path(tempfile.gettempdir()) / "krr-tf-benchmark-responses"
    if not (kept / "test.npz").exists():
        for name, data in zip(("train", "test"), krr_tf.simulate(rir=True), strict=True):
            krr_tf.write_data(data, kept / f"{name}.npz", overwrite=True)
    return krr_tf.read_data(kept / "train.npz"), krr_tf.read_data(kept / "test.npz")


def box() -> None:
    print(
        "the paper's room as responses: in time, then over", *(f"{a}-{b}" for a, b in STUDY_BANDS)
    )
    train, test = paper_responses()
    for kernel in ("uniform", "specular"):
        model = krr_tf.fit(train, kernel=kernel, max_frequency=1600)
        truth = to_responses(model, spectra(test, model.padded_frequencies))  # in the same band
        rir = krr_tf.predict(model, test.sources, test.receivers, rir=True).rir[:]
        whole = 10 * np.log10(np.sum((rir - truth) ** 2) / np.sum(truth**2))
        row(kernel, [whole, *bands_db(rir, truth, test.sample_rate, STUDY_BANDS)], 2)


def ends() -> None:
    print("a room that is cut while it rings, at 400-800 Hz: the error in each tenth of the time")
    sizes = {"sources": 30, "receivers": 30, "test_sources": 8, "test_receivers": 10}
    train, test = krr_tf.simulate(rir=True, duration=0.2, snr=55, t60=0.3, max_order=25, **sizes)
    model, truth = krr_tf.fit(train), test.rir[:]
    rir, length = krr_tf.predict(model, test.sources, test.receivers, rir=True).rir[:], 800
    band = np.abs(np.fft.rfftfreq(4 * length, 1 / test.sample_rate) - 600) < 200
    misses, sound = (np.fft.irfft(np.fft.rfft(x, 4 * length) * band) for x in (rir - truth, truth))
    tenths = np.sum(misses[..., :length].reshape(-1, 10, length // 10) ** 2, (0, 2))
    row("responses", 10 * np.log10(tenths / np.sum(sound**2)))
    result = krr_tf.evaluate(model, test, frequencies=model.frequencies[80:160])
    powers = np.sum(np.abs(spectra(test, result.frequencies)) ** 2, (1, 2))
    expected = np.average(10 ** (result.expected_nmse_db / 10), weights=powers)
    row("evaluate: real, expected", [result.pooled_nmse_db, 10 * np.log10(expected)])


def quiet() -> None:
    bands = [(400, 800), (800, 1000), (1000, 1200), (1200, 1400), (1400, 1550)]
    print("the paper's room at 45 dB SNR, over", *(f"{a}-{b}" for a, b in bands))
    train, test = krr_tf.simulate(rir=True, duration=0.25, snr=45)
    model, test = krr_tf.fit(train, max_frequency=1600), krr_tf.select(test, slice(12), slice(12))
    row("default", response_db(model, test, bands))
    row("expected by evaluate", expected_db(model, test, bands))


PARTS = (study, office_responses, box, ends, quiet)
