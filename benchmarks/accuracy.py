"""Print the default kernel's accuracy: python -m benchmarks.accuracy [PART ...].

--help lists the parts. All but random, tracked, box and reflections need the reference data.
"""

import time
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import krr_tf
from benchmarks import calibration, full_band, honesty, layouts, responses
from benchmarks.command import run_parts
from benchmarks.reference import OFFICE_BANDS, office_split, office_split_db, room_data, row
from benchmarks.rooms import draw_room, random_room
from krr_tf.measurements.records import Data, TransferFunctions
from krr_tf.simulation.layouts import uniform_positions
from krr_tf.simulation.noise import noisy_atf


def uniform_nmse(train: Data, test: Data, direct: str = "free-field") -> np.ndarray:
    return krr_tf.evaluate(krr_tf.fit(train, kernel="uniform", direct=direct), test).nmse_db


def coverage(model: krr_tf.Model, test: TransferFunctions) -> np.ndarray:
    """The share [F] of true values in the 90% disc, whose radius is std sqrt(ln 10)."""
    predicted = krr_tf.predict(model, test.sources, test.receivers, std=True)
    return (np.abs(predicted.atf - test.atf) < np.sqrt(np.log(10)) * predicted.std).mean((1, 2))


def rooms() -> None:
    for name in ("paper", "tilted", "furnished", "pentagon"):
        train, test = room_data(name)
        result = krr_tf.evaluate(krr_tf.fit(train), test)
        print(name)
        row("Hz", result.frequencies, 0)
        row("uniform", uniform_nmse(train, test))
        row("specular", result.nmse_db)


def office() -> None:
    train, test = office_split()
    print("office, pooled over", *(f"{low}-{high}" for low, high in OFFICE_BANDS), "Hz")
    for kernel, reg in [("specular", None), ("uniform", 1e-2), ("adaptive", None)]:
        row(kernel, office_split_db(train, test, kernel=kernel, reg=reg), 2)


def random(seeds: range = range(20)) -> None:
    frequencies = [250.0, 500.0, 900.0, 1400.0]
    print(f"random rooms at {frequencies} Hz: specular NMSE; its difference from the better of")
    print("the uniform kernel's two direct paths; and its expected error less the real one")
    differences, misses, covered = [], [], []
    for seed in seeds:
        train, test, description = random_room(seed, frequencies)
        model = krr_tf.fit(train)
        result = krr_tf.evaluate(model, test)
        baseline = np.minimum(uniform_nmse(train, test), uniform_nmse(train, test, "fitted"))
        differences.append(result.nmse_db - baseline)
        misses.append(result.expected_nmse_db - result.nmse_db)
        covered.append(coverage(model, test).mean())
        print(f"{seed}: {description}")
        row(f"coverage {covered[-1]:.0%}", [*result.nmse_db, *differences[-1], *misses[-1]])
    print(
        f"  against uniform: mean {np.mean(differences):+.2f} dB, worst room "
        f"{np.mean(differences, 1).max():+.2f}, worst frequency {np.max(differences):+.2f}; "
        f"mean |expected - real| {np.abs(misses).mean():.2f} dB; coverage {np.mean(covered):.1%}"
    )


def tracked() -> None:
    frequencies = [400.0, 800.0, 1200.0]
    print(f"pairs with their own two positions, in random room 0, at {frequencies} Hz")
    room = draw_room(0)
    for count in (200, 400, 1600, 4096):
        rng = np.random.default_rng(count)
        pairs, new = (
            [centre + 0.2 * uniform_positions("ball", n, rng) for centre in room.centers]
            for n in (count, 20)
        )
        atf = np.full((len(frequencies), count, count), np.nan, complex)
        for some in np.array_split(np.arange(count), count // 16):
            atf[:, some, some] = room.field(frequencies, *(x[some] for x in pairs)).diagonal(
                0, 1, 2
            )
        atf[:, *np.diag_indices(count)] = noisy_atf(atf.diagonal(0, 1, 2)[..., None], 20, rng)[
            ..., 0
        ]
        train = TransferFunctions(*pairs, frequencies, atf)
        test = TransferFunctions(*new, frequencies, room.field(frequencies, *new))
        start = time.perf_counter()
        ours = krr_tf.evaluate(krr_tf.fit(train), test).nmse_db
        elapsed = time.perf_counter() - start
        plain = np.minimum(uniform_nmse(train, test), uniform_nmse(train, test, "fitted"))
        row(f"{count}: {elapsed:.0f} s; uniform", [*ours, *plain])


def invariance() -> None:
    turn = Rotation.from_rotvec([0.7, -1.1, 0.4])

    def moved(data: TransferFunctions) -> TransferFunctions:
        sides = {
            name: turn.apply(getattr(data, name)) + np.array([30, -12, 5])
            for name in ("sources", "receivers")
        }
        return replace(data, **sides)

    changes = {
        "as it is": lambda data: data,
        "x 1e-6": lambda data: replace(data, atf=data.atf.astype(complex) * 1e-6),
        "x 1e6": lambda data: replace(data, atf=data.atf.astype(complex) * 1e6),
        "moved and turned": moved,
    }
    print("tilted: NMSE after each change")
    results = []
    for label, change in changes.items():
        train, test = map(change, room_data("tilted"))
        results.append(krr_tf.evaluate(krr_tf.fit(train), test).nmse_db)
        row(label, results[-1], 2)
    print(f"  largest change {np.abs(results - results[0]).max():.2f} dB")


if __name__ == "__main__":
    run_parts(
        __doc__,
        rooms,
        office,
        random,
        invariance,
        tracked,
        *responses.PARTS,
        *layouts.PARTS,
        *full_band.PARTS,
        *honesty.PARTS,
        *calibration.PARTS,
    )
