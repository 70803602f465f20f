"""The parts of `benchmarks.accuracy` for zones and for the bass."""

import numpy as np

import krr_tf
from benchmarks.reference import STUDY_BANDS, STUDY_TOP, reference, response_db, room_data, row

BASS_BANDS = [(20, 60), (60, 100), (100, 140), (140, 200)]
BASS_WALLS = np.array([[0, 5.6], [0, 4.4], [0, 2.56]])


def pooled_db(hertz: np.ndarray, nmse_db: np.ndarray, bands: list[tuple[int, int]]) -> np.ndarray:
    shares = 10 ** (np.asarray(nmse_db, float) / 10)
    return 10 * np.log10([shares[(hertz >= low) & (hertz < high)].mean() for low, high in bands])


def expected_db(
    model: krr_tf.Model, test: krr_tf.ImpulseResponses, bands: list[tuple[int, int]]
) -> np.ndarray:
    result = krr_tf.evaluate(model, test)
    return pooled_db(result.frequencies, result.expected_nmse_db, bands)


def zones() -> None:
    print("zones, over", *(f"{low}-{high}" for low, high in STUDY_BANDS), "Hz")
    train, test = room_data("zones")
    plain = krr_tf.fit(train, max_frequency=STUDY_TOP, kernel="uniform")
    row("uniform", response_db(plain, test, STUDY_BANDS))
    model = krr_tf.fit(train, max_frequency=STUDY_TOP)
    row("default", response_db(model, test, STUDY_BANDS))
    row("--full-band", response_db(model, test, STUDY_BANDS, full_band=True))
    stated = krr_tf.summarize(model)["expected_receiver_nmse_db"]
    row("expected by the fit", pooled_db(model.frequencies, stated, STUDY_BANDS))
    row("expected by evaluate", expected_db(model, test, STUDY_BANDS))
    gaps = np.linalg.norm(krr_tf.suggest(model, 10)[:, None] - train.receivers, axis=2).min(1)
    print(f"  ten suggested microphones lie within {gaps.max():.2f} m of a measured one")
    ring = krr_tf.summarize(krr_tf.fit(krr_tf.read_data(reference("measured", "ring", "ring.npz"))))
    print("ring: usable at a new source:", ring["usable_source_range"], *ring["warnings"])


def bass() -> None:
    print("bass, over", *(f"{low}-{high}" for low, high in BASS_BANDS), "Hz")
    (train, test), signs = room_data("bass"), np.array([[1, -1], [-1, -1], [1, 1]])
    for name, walls in {
        "default": None,
        "--walls": BASS_WALLS,
        "each 8 cm off": BASS_WALLS + 0.08 * signs,
        "each a metre out": BASS_WALLS + np.array([-1, 1]),
    }.items():
        model = krr_tf.fit(train, walls=walls)
        row(name, response_db(model, test, BASS_BANDS))
        row("  expected by evaluate", expected_db(model, test, BASS_BANDS))


PARTS = zones, bass
