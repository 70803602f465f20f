"""The flaws of an array as one table [P, n]: a row for each unknown, a column for each position."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import span
from krr_tf.measurements.calibration.likelihood import Design
from krr_tf.measurements.calibration.record import KELVIN, KNOTS, Flaws, knot_weights
from krr_tf.measurements.calibration.snapshots import Snapshots

# The standard deviations that the priors start from, in the order in which the kinds are tested.
PRIOR_STD = {
    "response": 0.03,  # nepers and radians
    "stretch": 0.3 / KELVIN,
    "offset": 0.005,  # m
    "delay": 50e-6,  # s
    "gain": 0.115,  # nepers: 1 dB
}


class Unknowns(NamedTuple):
    """The rows: gain, delay, stretch, the offsets, and the response's sizes and phases."""

    directions: np.ndarray  # [d, 3]; to first order, a line or a plane shows no step out of it
    knots: np.ndarray  # indices of those that the frequencies reach
    timed: bool  # whether there are frames of time, which a stretch needs

    @property
    def kinds(self) -> np.ndarray:
        counts = [1, 1, self.timed, len(self.directions), 2 * len(self.knots)]
        return np.repeat(["gain", "delay", "stretch", "offset", "response"], counts)


def unknowns_of(snapshots: Snapshots, kinds: Collection[str]) -> Unknowns:
    """Those of these `kinds` that the snapshots can show, and always gain and delay."""
    positions, frequencies = snapshots.positions, snapshots.frequencies
    reached = np.count_nonzero(knot_weights(frequencies) > 0.25, axis=0) >= 2
    knots = (
        np.flatnonzero(reached) if reached.sum() > 1 and "response" in kinds else np.zeros(0, int)
    )
    directions = span(positions) if "offset" in kinds else np.zeros((0, 3))
    return Unknowns(directions, knots, len(snapshots.times) > 1 and "stretch" in kinds)


def design_of(unknowns: Unknowns, frequencies: np.ndarray) -> Design:
    kinds, turn = unknowns.kinds, 2j * np.pi * frequencies[:, None]
    curve = knot_weights(frequencies)[:, unknowns.knots]
    amount = np.ones((len(frequencies), len(kinds)), complex)
    amount[:, kinds == "delay"], amount[:, kinds == "stretch"] = -turn, turn
    amount[:, kinds == "response"] = np.c_[curve, 1j * curve]
    part = np.cumsum(kinds == "offset") * (kinds == "offset")
    return Design(part, amount, (kinds == "stretch").astype(int), unknowns.directions)


def effects(design: Design, table: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponents [F, 1 or G, n, 1 or C] at `times` [F, G, C], and the offsets [n, 3]."""
    exponents, growth = (
        (design.amount * ((design.part == 0) & (design.growing == order)) @ table)[:, None, :, None]
        for order in (0, 1)
    )
    if growth.any():
        exponents = exponents + growth * times[:, :, None]
    return exponents, table[design.part > 0].T @ design.directions


def added(flaws: Flaws, unknowns: Unknowns, table: np.ndarray, indices: np.ndarray) -> Flaws:
    """`flaws` with those of `table` added, at the positions with these `indices`."""
    whole = np.zeros((len(table), len(flaws.gain)))
    whole[:, indices] = table
    rows = {kind: whole[unknowns.kinds == kind] for kind in PRIOR_STD}
    response = np.zeros((whole.shape[1], len(KNOTS)), complex)
    sizes, phases = np.split(rows["response"], 2)
    response[:, unknowns.knots] = (sizes + 1j * phases).T
    return flaws._replace(
        gain=flaws.gain + rows["gain"][0],
        response=flaws.response + response,
        delay=flaws.delay + rows["delay"][0],
        stretch=flaws.stretch + rows["stretch"].sum(0),
        offset=flaws.offset + rows["offset"].T @ unknowns.directions,
    )
