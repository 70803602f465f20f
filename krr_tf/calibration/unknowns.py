"""The flaws of an array as one table [P, n]: a row for each unknown, a column for each position."""

from collections.abc import Collection
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import neighbour_gap, span
from krr_tf.calibration.record import KELVIN, Flaws, knot_weights
from krr_tf.calibration.snapshots import Snapshots

# The standard deviations that the priors start from, in the order in which the kinds are tested.
PRIOR_STD = {
    "response": 0.03,  # nepers and radians
    "stretch": 0.3 / KELVIN,
    "offset": 0.005,  # m
    "delay": 50e-6,  # s
    "gain": 0.115,  # nepers: 1 dB
}
USUAL = ("delay", "gain")
_UNLIKE = 0.35  # nepers, or 3 dB: a response that departs further is that of another device


class Unknowns(NamedTuple):
    """The rows: gain, delay, stretch, the offsets, and the response's sizes and phases."""

    kinds: np.ndarray  # [P]
    directions: np.ndarray  # [d, 3]; to first order, a line or a plane shows no step out of it
    knots: np.ndarray  # indices of those that the frequencies reach
    farthest: float  # m: a position that is further off is nearer to its neighbour's place


def unknowns_of(snapshots: Snapshots, kinds: Collection[str]) -> Unknowns:
    """Those of these `kinds` that the snapshots can show, and always gain and delay."""
    positions, frequencies = snapshots.positions, snapshots.frequencies
    reached = np.count_nonzero(knot_weights(frequencies) > 0.25, axis=0) >= 2
    knots = np.flatnonzero(reached & (reached.sum() > 1 and "response" in kinds))
    directions = span(positions) if "offset" in kinds else np.zeros((0, 3))
    timed = len(snapshots.times) > 1 and "stretch" in kinds
    counts = [1, 1, timed, len(directions), 2 * len(knots)]
    rows = np.repeat(["gain", "delay", "stretch", "offset", "response"], counts)
    return Unknowns(rows, directions, knots, neighbour_gap(positions) / 2)


def plausible(unknowns: Unknowns, table: np.ndarray) -> np.ndarray:
    """`table` [P, n] with its offsets and responses cut back to what a rig can have."""
    moved, shaped = (unknowns.kinds[:, None] == kind for kind in ("offset", "response"))
    over = np.linalg.norm(table * moved, axis=0) / unknowns.farthest
    return np.where(shaped, table.clip(-_UNLIKE, _UNLIKE), table / (moved * over).clip(1))


def amounts_of(unknowns: Unknowns, frequencies: np.ndarray) -> np.ndarray:
    """What a unit of each unknown adds [R, P] to the exponent of a position's factor.

    A stretch does so for each second of time. An offset is a step of that length instead.
    """
    kinds, turn = unknowns.kinds, 2j * np.pi * frequencies[:, None]
    curve = knot_weights(frequencies)[:, unknowns.knots]
    amount = np.ones((len(frequencies), len(kinds)), complex)
    amount[:, kinds == "delay"], amount[:, kinds == "stretch"] = -turn, turn
    amount[:, kinds == "response"] = np.c_[curve, 1j * curve]
    return amount


def added(flaws: Flaws, unknowns: Unknowns, table: np.ndarray, indices: np.ndarray) -> Flaws:
    """`flaws` with those of `table` added at these `indices`. NaN leaves a position out."""
    rows = {kind: np.nan_to_num(table[unknowns.kinds == kind]) for kind in PRIOR_STD}
    sizes, phases = np.split(rows["response"], 2)
    flaws = deepcopy(flaws)
    flaws.gain[indices] += rows["gain"][0]
    flaws.response[np.ix_(indices, unknowns.knots)] += (sizes + 1j * phases).T
    flaws.delay[indices] += rows["delay"][0]
    flaws.stretch[indices] += rows["stretch"].sum(0)
    flaws.offset[indices] += rows["offset"].T @ unknowns.directions
    flaws.left_out[indices] |= np.isnan(table[0])
    return flaws
