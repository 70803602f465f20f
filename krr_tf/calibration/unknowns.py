"""The flaws of an array as one table [P, n]: a row for each unknown, a column for each position."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import neighbour_gap, span
from krr_tf.calibration.fields import Fields
from krr_tf.calibration.likelihood import Design, Waves, waves_of
from krr_tf.calibration.record import KELVIN, KNOTS, Flaws, knot_weights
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
    counts = [
        1,
        1,
        len(snapshots.times) > 1 and "stretch" in kinds,
        len(directions),
        2 * len(knots),
    ]
    rows = np.repeat(["gain", "delay", "stretch", "offset", "response"], counts)
    return Unknowns(rows, directions, knots, neighbour_gap(positions) / 2)


def plausible(unknowns: Unknowns, table: np.ndarray) -> np.ndarray:
    """`table` [P, n] with its offsets and responses cut back to what a rig can have."""
    moved, shaped = (unknowns.kinds[:, None] == kind for kind in ("offset", "response"))
    over = np.linalg.norm(table * moved, axis=0) / unknowns.farthest
    return np.where(shaped, table.clip(-_UNLIKE, _UNLIKE), table / (moved * over).clip(1))


def design_of(unknowns: Unknowns, frequencies: np.ndarray) -> Design:
    kinds, turn = unknowns.kinds, 2j * np.pi * frequencies[:, None]
    curve = knot_weights(frequencies)[:, unknowns.knots]
    amount = np.ones((len(frequencies), len(kinds)), complex)
    amount[:, kinds == "delay"], amount[:, kinds == "stretch"] = -turn, turn
    amount[:, kinds == "response"] = np.c_[curve, 1j * curve]
    part = np.cumsum(kinds == "offset") * (kinds == "offset")
    return Design(part, amount, (kinds == "stretch").astype(int), unknowns.directions)


def mended(fields: Fields, unknowns: Unknowns, table: np.ndarray) -> tuple[Fields, Waves]:
    """`fields` with the flaws of `table` divided out, and the waves at the true positions."""
    design = design_of(unknowns, fields.frequencies)
    exponents, growth = (
        (design.amount * ((design.part == 0) & (design.growing == order)) @ table)[..., None]
        for order in (0, 1)
    )
    if growth.any():
        exponents = exponents + growth * fields.times[:, None]
    waves = waves_of(fields, table[design.part > 0].T @ design.directions)
    return fields._replace(values=fields.values * np.exp(-exponents)), waves


def added(flaws: Flaws, unknowns: Unknowns, table: np.ndarray, indices: np.ndarray) -> Flaws:
    """`flaws` with those of `table` added at these `indices`. NaN leaves a position out."""
    whole = np.zeros((len(table), len(flaws.gain)))
    whole[:, indices] = table
    rows = {kind: np.nan_to_num(whole[unknowns.kinds == kind]) for kind in PRIOR_STD}
    response = np.zeros((whole.shape[1], len(KNOTS)), complex)
    sizes, phases = np.split(rows["response"], 2)
    response[:, unknowns.knots] = (sizes + 1j * phases).T
    return flaws._replace(
        gain=flaws.gain + rows["gain"][0],
        response=flaws.response + response,
        delay=flaws.delay + rows["delay"][0],
        stretch=flaws.stretch + rows["stretch"].sum(0),
        offset=flaws.offset + rows["offset"].T @ unknowns.directions,
        left_out=flaws.left_out | np.isnan(whole[0]),
    )
