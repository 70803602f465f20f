"""Room parameters from positions far apart: python -m benchmarks.whole_room [PART ...].

Errors are mean absolute ones over the octaves from 250 Hz, of decay times in per cent. The nearest
measurement is the floor. `hall` needs the reference data. SEED in the environment draws other sets.
"""

import io
import os
import time

import numpy as np
from scipy.spatial.distance import cdist

import krr_tf
from benchmarks.command import run_parts
from benchmarks.halls import LAYOUTS, draw_hall, two_zones
from benchmarks.reference import reference, row
from krr_tf.measurements.room_acoustics import ends_of, octaves_of, parameters_of
from krr_tf.plots import plot_map

NAMES = ("level_db", "c50_db", "drr_db", "edt_s", "t20_s")
SEED = int(os.getenv("SEED", "0"))


def errors(train: krr_tf.ImpulseResponses, test: krr_tf.ImpulseResponses) -> np.ndarray:
    """[4, 5]: of the nearest, the responses and `parameters`; and the share within its 90%."""
    model, rate, truth = krr_tf.fit(train), test.sample_rate, test.rir[:]
    length, centres = truth.shape[2], octaves_of(rate)
    chosen = (centres >= 250) & (centres <= 4000)
    ends = ends_of(truth.reshape(-1, length), rate, centres[chosen])

    def measured(rir: np.ndarray) -> np.ndarray:
        found = parameters_of(rir.reshape(-1, length).astype(float), rate, centres[chosen], ends)
        return np.array([getattr(found, name.split("_")[0]).T for name in NAMES])

    def stated(values: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([values[name][..., chosen].reshape(-1, chosen.sum()) for name in NAMES])

    places = test.sources, test.receivers
    rows, columns = (cdist(x, y).argmin(1) for x, y in zip(places, model.grid, strict=True))
    heard = krr_tf.predict(model, *places, rir=True, full_band=True).rir[:]
    found, true = krr_tf.parameters(model, *places), measured(truth)
    each = measured(train.rir[:][np.ix_(rows, columns)]), measured(heard), stated(vars(found))
    misses = np.ma.masked_invalid(np.abs(np.array(each) - true))
    inside = misses[2] < 1.645 * np.ma.masked_invalid(stated(found.std))
    misses[:, 3:] *= 100 / true[3:]
    return np.vstack([misses.mean((2, 3)).filled(np.nan), 100 * inside.mean((1, 2)).filled(np.nan)])


def show(found: np.ndarray) -> None:
    names = "the nearest", "responses", "parameters", "% in the 90% interval"
    for name, values in zip(names, found, strict=True):
        row(name, values, 2)


def hall(choices: int = int(os.getenv("CHOICES", "10"))) -> None:
    data = krr_tf.read_data(reference("measured", "hall", "hall.npz"))
    for count in (12, 49):
        print(f"the hall, from {count} microphones, over {choices} choices:", *NAMES)
        orders = (np.random.default_rng([SEED, count, x]).permutation(85) for x in range(choices))
        splits = ([krr_tf.select(data, None, x) for x in np.split(y, [count])] for y in orders)
        show(np.mean([errors(*split) for split in splits], 0))


def survey(sets: int = int(os.getenv("SETS", "40"))) -> None:
    print("simulated halls: the errors of the responses | of `parameters`, over the nearest's")
    found = []
    for number in range(sets):
        found.append(errors(*draw_hall(SEED, number)))
        row(
            f"{number}: {LAYOUTS[number % len(LAYOUTS)]}",
            (found[-1][1:3] / found[-1][0]).ravel(),
            2,
        )
    show(np.ma.masked_invalid(found).mean(0).filled(np.nan))
    behind = np.nanmax([x[1:3] / x[0] for x in found], 2) > 1.1
    row("% with none 10% behind", 100 * (1 - behind.mean(0)))


def walk() -> None:
    print("between two zones 1.5 m apart: the largest error of the level in dB, by octave")
    for seed in range(SEED, SEED + 3):
        train, test = two_zones(seed)
        rir = krr_tf.predict(
            krr_tf.fit(train), test.sources, test.receivers, rir=True, full_band=True
        )
        misses = np.subtract(*(krr_tf.parameters(x).level_db.mean(0) for x in (rir, test)))
        row(f"room {seed}, from 250 Hz", np.abs(misses).max(0)[1:])


def maps() -> None:
    for layout in (0, 1):
        train = draw_hall(SEED, layout)[0]
        model, times = krr_tf.fit(train), []
        for _ in range(2):
            start = time.perf_counter()
            plot_map(model, train.sources[0], quantity="c50_db").savefig(io.BytesIO())
            times.append(time.perf_counter() - start)
        row("a map, s: first, again", times, 2)


if __name__ == "__main__":
    run_parts(__doc__, hall, survey, walk, maps)
