"""Room parameters at any pair: those of the measured pairs, regressed and judged.

Decay times are regressed as logarithms.
"""

import numpy as np
from scipy.spatial.distance import cdist

from krr_tf.acoustics.geometry import Pairs
from krr_tf.acoustics.groups import members
from krr_tf.fullband.record import Room, Sample
from krr_tf.fullband.regression import left_out, predicted, regress
from krr_tf.measurements.room_acoustics import QUANTITIES, ends_of, measured_parameters, octaves_of


def room_of(sample: Sample, gram: np.ndarray, responses: np.ndarray, rate: float) -> Room:
    """From the `responses` [N, T] of a `sample` with these `parts`."""
    centres, regressions, errors = octaves_of(rate), [], []
    measured = measured_parameters(responses, rate, ends_of(responses, rate, centres))
    # Whole receivers are left out, or else sources. Each gets the nearest pair that remains.
    places = (np.unique(x, axis=0, return_inverse=True)[1].ravel() for x in sample.pairs.swapped())
    labels = next((x for x in places if x.any()), np.zeros(len(responses), int))
    distances = cdist(*[np.hstack(sample.pairs)] * 2)
    nearest = np.where(labels[:, None] == labels, np.inf, distances).argmin(1)
    for name in QUANTITIES:
        timed, own = name.endswith("_s"), measured[name].reshape(len(responses), -1)
        values = np.ma.masked_invalid(np.log(own) if timed else own)
        usual = values.mean(0).filled(0)
        found = regress(gram, values.filled(usual))
        shown = np.where(2 * values.count(0) > len(values), 0, np.nan)
        regressions.append(found._replace(mean=found.mean + shown))
        misses = -left_out(gram, found, members(labels)) + 0 * values, values[nearest] - values
        sizes = (np.ma.abs(100 * (np.ma.exp(x) - 1) if timed else x).mean(0) for x in misses)
        errors.append(np.array([x.filled(np.nan) + shown for x in sizes]))
    known = 1 if labels.max() >= 2 else np.nan
    return Room(centres, tuple(regressions), tuple(known * x for x in errors))


def room_at(
    sample: Sample, room: Room, pairs: Pairs, names: list[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each of these quantities, its values [n, O] or [n, 1] and their standard deviations."""
    chosen = [room.regressions[list(QUANTITIES).index(name)] for name in names]
    found = {}
    for name, (values, std) in zip(names, predicted(sample, chosen, pairs), strict=True):
        std = std + 0 * values if len(sample.pairs.sources) > 3 else std * np.nan
        if name.endswith("_s"):
            values, std = np.exp(values), np.exp(values) * std
        found[name] = values.clip(0, 1) if name == "sti" else values, std
    return found
