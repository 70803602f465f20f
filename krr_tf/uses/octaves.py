"""Responses judged by octave, as acousticians do, beside the nearest measured one."""

from typing import Any

import numpy as np

from krr_tf.acoustics.geometry import all_pairs
from krr_tf.acoustics.subsets import spread, subset_sizes
from krr_tf.measurements.decay import sounding, start_samples
from krr_tf.measurements.records import ImpulseResponses
from krr_tf.measurements.room_acoustics import (
    Parameters,
    ends_of,
    energies_of,
    parameters_of,
    with_bass,
)
from krr_tf.measurements.selection import select
from krr_tf.model.devices import Devices
from krr_tf.model.full_band import sound_of
from krr_tf.model.passband import timing_of
from krr_tf.model.prediction import responses
from krr_tf.model.record import Model
from krr_tf.uses.nearest import nearest_responses

_MOST_PAIRS, _MOST_SAMPLES = 600, 2**24  # that are judged


def judge(
    model: Model, data: ImpulseResponses, devices: Devices, alive: np.ndarray
) -> dict[str, Any] | None:
    """`Evaluation.octaves` for `data`, which has the model's sample rate and is no longer."""
    rate, length, stored = timing_of(model).sample_rate, data.rir.shape[2], model.full_band
    live = [np.flatnonzero(alive.any(axis)) for axis in (1, 0)]
    sizes = subset_sizes(
        len(live[0]), len(live[1]), max(min(_MOST_PAIRS, _MOST_SAMPLES // length), 1)
    )
    rows, columns = (x[spread(y[x], n)] for x, y, n in zip(live, devices.grid, sizes, strict=True))
    own, devices = alive[np.ix_(rows, columns)].ravel(), devices.take(rows, columns)
    if not own.any():
        return None
    truth = select(data, rows, columns).rir[:].reshape(-1, length)[own]
    centres = with_bass(truth, rate)
    centres = centres[(centres > 100) | (centres > (timing_of(model).swept or [0])[0])]
    centres = centres if stored else centres[centres * np.sqrt(2) <= model.frequencies[-1]]
    if not len(centres):
        return None
    sound = stored and sound_of(model, 0)
    ours = responses(model, devices, sound).reshape(len(own), -1)[own]
    starts, ends = start_samples(truth, rate), ends_of(truth, rate, centres)
    measured, span = parameters_of(truth, rate, centres, ends, starts), sounding(truth, rate)
    powers = energies_of(truth[:, span], rate, centres)

    def errors(rir: np.ndarray, starts: np.ndarray | None) -> dict[str, list[float]]:
        misses = energies_of(rir[:, span] - truth[:, span], rate, centres)
        found = parameters_of(rir[:, :length], rate, centres, ends, starts)
        nmse = 10 * np.log10(misses / (powers + 1e-300) + 1e-30)
        return {"nmse_db": nmse.tolist(), **_errors(found, measured)}

    nearest = sound and nearest_responses(model, sound, all_pairs(devices.grid).take(own))
    return {
        "frequencies": centres.tolist(),
        "pairs": int(own.sum()),
        "model": errors(ours, starts),
        # It was measured elsewhere, so it has an onset of its own.
        "nearest": None if nearest is None else errors(nearest, None),
    }


def _errors(ours: Parameters, measured: Parameters) -> dict[str, list[float]]:
    """Means over the pairs that show each."""
    misses = {
        "level_db": ours.level - measured.level,
        "edt_percent": 100 * (ours.edt / measured.edt - 1),
        "t20_percent": 100 * (ours.t20 / measured.t20 - 1),
        "c50_db": ours.c50 - measured.c50,
        "drr_db": ours.drr - measured.drr,
    }
    return {
        name: np.ma.masked_invalid(np.abs(x)).mean(1).filled(np.nan).tolist()
        for name, x in misses.items()
    }
