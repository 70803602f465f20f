"""A model's room parameters at any positions."""

import numpy as np

from krr_tf.acoustics.geometry import Grid, Pairs, all_pairs
from krr_tf.calibration.findings import blunders
from krr_tf.calibration.record import ROLES, Role
from krr_tf.errors import KrrError
from krr_tf.fullband.record import Levels
from krr_tf.fullband.room import room_at
from krr_tf.fullband.synthesis import is_straight
from krr_tf.measurements.room_acoustics import within_sweep
from krr_tf.model.devices import Side, device_factors, devices_at
from krr_tf.model.full_band import regions_of
from krr_tf.model.record import Model
from krr_tf.system import memory


def levels_of(model: Model) -> Levels:
    if model.full_band is None:
        raise KrrError(
            "The model holds no responses, which room parameters need. Fit it again on impulse "
            "responses, without --frequencies."
        )
    return model.full_band.levels


def room_on(model: Model, grid: Grid, names: list[str]) -> dict[str, tuple[np.ndarray, ...]]:
    """For each quantity its values [L, M, O] or [L, M], and their standard deviations."""
    (sample, _, room), shape = levels_of(model), [len(side) for side in grid]
    assert model.full_band and model.timing
    memory.require(
        shape[0] * shape[1] * (32 * len(names) * len(room.centres) + 1024),
        "Room parameters at {} x {} pairs".format(*shape),
        "Ask for fewer positions at a time.",
    )
    devices = devices_at(model, grid)
    given = all_pairs(devices.grid)
    straight = np.asarray(is_straight(regions_of(model.full_band), given))[:, None]
    pairs = Pairs(np.where(straight, *given), np.where(straight, *given.swapped()))
    found = {}
    for name, both in room_at(sample, room, pairs, names).items():
        values, std = (x.reshape(*shape, *x.shape[1:] * (name != "sti")) for x in both)
        if name == "level_db":
            gains = [20 * np.log10(np.abs(device_factors(x.flaws, room.centres))) for x in devices]
            values = values + gains[0][:, None] + gains[1]
            # Calibration took the devices' gains out, and a new one has its own.
            own = [_gain_variance(model, *x) for x in zip(ROLES, devices, strict=True)]
            std = np.sqrt(std**2 + (own[0][:, None] + own[1])[..., None])
        swept = model.timing.swept
        found[name] = tuple(within_sweep(name, x, room.centres, swept) for x in (values, std))
    return found


def _gain_variance(model: Model, role: Role, side: Side) -> np.ndarray:
    """[n], in dB squared: that among the measured devices, wherever `side` is a typical one."""
    flaws = model.calibration.of(role)
    gains = 20 / np.log(10) * flaws.gain[~(blunders(flaws) | flaws.left_out)]
    return ~side.flaws.any(1) * (gains @ gains) / max(len(gains), 1)
