"""Room parameters by octave: of measured responses, or at any pair of a model."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.subsets import evenly
from krr_tf.errors import KrrError
from krr_tf.formats.files.ownership import refuse_inputs
from krr_tf.formats.parameters import check_parameters_output, write_parameters
from krr_tf.measurements.microphones import pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses, files_behind, pieces
from krr_tf.measurements.room_acoustics import (
    QUANTITIES,
    ends_of,
    measured_parameters,
    octaves_of,
    within_sweep,
)
from krr_tf.measurements.selection import as_column
from krr_tf.model.record import Model

_SURVEYED = 32  # pairs, whose mean decay says where the noise begins


@dataclass(frozen=True, eq=False)
class RoomParameters:
    """Each is [L, M, B] for the octaves at `frequencies` [B], but `sti` is [L, M].

    A value is NaN where the responses are too short or too noisy to show it. `std` has, by the same
    names, the standard deviation of a prediction's error, and is empty for measurements.

    >>> import krr_tf
    >>> data, _ = krr_tf.simulate(rir=True, sample_rate=1000, max_order=4, sources=2, receivers=3)
    >>> found = krr_tf.parameters(data)
    >>> found.edt_s.shape, found.sti.shape, found.std
    ((2, 3, 3), (2, 3), {})
    """

    sources: np.ndarray
    receivers: np.ndarray
    frequencies: np.ndarray
    level_db: np.ndarray
    c50_db: np.ndarray
    c80_db: np.ndarray
    drr_db: np.ndarray
    edt_s: np.ndarray
    t20_s: np.ndarray
    sti: np.ndarray
    std: dict[str, np.ndarray] = field(default_factory=dict)


def parameters(
    model: Model | Data,
    sources: ArrayLike | None = None,
    receivers: ArrayLike | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str = "auto",
) -> RoomParameters:
    """Level, C50, C80, DRR, EDT and T20 by octave after ISO 3382-1, and the STI.

    For a model they are predicted between each of `sources` [L, 3] and each of `receivers` [M, 3],
    with no sound drawn. Given impulse responses in its place, they are those of the measured pairs.
    `out` is a .csv or .npz file to write them to.

    >>> import krr_tf
    >>> train, test = krr_tf.simulate(
    ...     rir=True, sample_rate=1000, duration=0.2, max_order=8,
    ...     sources=2, receivers=12, test_sources=2, test_receivers=3,
    ... )
    >>> model = krr_tf.fit(train, kernel="uniform", max_frequency=100)
    >>> found = krr_tf.parameters(model, train.sources, test.receivers)
    >>> found.frequencies.tolist(), found.c50_db.shape, found.std["c50_db"].shape
    ([125.0, 250.0, 500.0], (2, 3, 3), (2, 3, 3))
    >>> krr_tf.parameters(train).level_db.shape
    (2, 12, 3)
    """
    if out is not None:
        refuse_inputs(Path(out), () if isinstance(model, Model) else files_behind(model))
        check_parameters_output(Path(out), overwrite)
    if isinstance(model, Model):
        if sources is None or receivers is None:
            raise KrrError("A model needs --sources and --receivers at which to predict.")
        found = _predicted(model, sources, receivers, device)
    elif sources is not None or receivers is not None:
        raise KrrError(
            f"{model.origin} holds measurements, whose parameters are those of its own pairs. "
            "Leave out --sources and --receivers, or fit a model for other positions."
        )
    else:
        found = _measured(model)
    if out is not None:
        values = {name: getattr(found, name) for name in QUANTITIES}
        values |= {f"{name}_std": x for name, x in found.std.items()}
        places = found.sources, found.receivers, found.frequencies
        write_parameters(Path(out), *places, values, overwrite)
    return found


def _predicted(
    model: Model, sources: ArrayLike, receivers: ArrayLike, device: str
) -> RoomParameters:
    # These import TensorFlow, which measurements do without.
    from krr_tf.model.doubts import repeat_doubts
    from krr_tf.model.prediction import checked_grid
    from krr_tf.model.room import levels_of, room_on
    from krr_tf.runtime import on_device

    centres = levels_of(model).room.centres
    repeat_doubts(model)
    grid = checked_grid(model, sources, receivers, waves=False)
    with on_device(device):
        found = room_on(model, grid, list(QUANTITIES))
    values, std = ({name: x[i] for name, x in found.items()} for i in (0, 1))
    return RoomParameters(*grid, centres, **values, std=std)


def _measured(data: Data) -> RoomParameters:
    if not isinstance(data, ImpulseResponses):
        raise KrrError(f"{data.origin} holds transfer functions. Room parameters need responses.")
    data = pressure_of(data)
    rate, shape = data.sample_rate, data.rir.shape[:2]
    alive = np.concatenate([np.nan_to_num(block).any(2) for _, block in pieces(data)])
    if not alive.any():
        raise KrrError(f"{data.origin} holds no measurement: every pair is missing or silent.")
    some = np.unravel_index(evenly(np.flatnonzero(alive), _SURVEYED), shape)
    centres = octaves_of(rate)
    ends = ends_of(as_column(data, *some).rir[:][:, 0].astype(float), rate, centres)
    values = {x: np.full((*shape, *[len(centres)] * (x != "sti")), np.nan) for x in QUANTITIES}
    for rows, block in pieces(data):
        if (own := alive[rows]).any():
            for name, found in measured_parameters(block[own], rate, ends).items():
                values[name][rows][own] = found
    band = data.sweep.band if data.sweep else None
    values = {name: within_sweep(name, x, centres, band) for name, x in values.items()}
    return RoomParameters(data.sources, data.receivers, centres, **values, std={})
