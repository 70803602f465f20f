"""The problem of a set whose devices have patterns: one receiver for each channel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from krr_tf.acoustics.groups import repeats
from krr_tf.acoustics.microphones import CARDIOID, RIGID, along_axes
from krr_tf.acoustics.polar import Polars
from krr_tf.calibration.record import Calibration
from krr_tf.calibration.search import are_turned
from krr_tf.fitting.problem import Problem, Site, open_problem
from krr_tf.measurements.checks.diagnosis import resolvable_frequency
from krr_tf.measurements.microphones import axes_in, by_channel, is_plain, polar_of, pressure_of
from krr_tf.measurements.records import Data, TransferFunctions, channel_count, pieces
from krr_tf.training.loudspeaker import HIGHEST_ORDER, Pattern

_SILENT = 1e-10  # of the energy of a position's loudest channel


@contextmanager
def open_problems(
    data: Data,
    alive: np.ndarray,
    calibration: Calibration,
    frequencies: np.ndarray,
    speed: float,
    latency: float,
    direct: str,
    recorded: tuple[float, float] | None,
) -> Iterator[tuple[Problem, Problem]]:
    """That of the positions, and that which is solved. For plain devices they are the same."""
    options: Any = resolvable_frequency(data, speed), frequencies, speed, latency, direct, recorded
    with open_problem(pressure_of(data), alive, calibration, Polars(), *options) as plain:
        polars, count = Polars(), channel_count(data)
        axes = axes_in(data) if are_turned(data) else None
        if axes is not None and direct == "fitted" and plain.site.pairs is None:
            polars = Polars(along_axes(axes, repeats(data.sources), [1], HIGHEST_ORDER))
        if not is_plain(data):
            heard = polar_of(data, 2 * np.pi * frequencies[-1] / speed, calibration.capsules)
            each, polars = np.arange(len(data.receivers)).repeat(count), Polars(polars[0], heard)
            alive = alive[:, each] & _sounding(data)
            data = replace(
                by_channel(data),
                receivers=data.receivers[each] - heard.offsets * (data.microphone != RIGID),
            )
            calibration = calibration._replace(receivers=calibration.receivers.take(each))
        if not any(polars):
            yield plain, plain
            return
        with open_problem(data, alive, calibration, polars, *options) as problem:
            yield plain, problem


def _sounding(data: Data) -> Any:
    """Which channels [L, M C] are not silent, as the height is in a horizontal B-format."""
    if channel_count(data) == 1:
        return True
    if isinstance(data, TransferFunctions):
        energies = np.nansum(np.abs(data.atf) ** 2, 0)
    else:
        energies = np.concatenate([np.nan_to_num(np.sum(x**2, 3)) for _, x in pieces(data)])
    return (energies > _SILENT * energies.max(2, keepdims=True)).reshape(len(energies), -1)


def with_patterns(site: Site, found: Sequence[Pattern | None]) -> Site:
    """With the loudspeaker's pattern in each band that had something to learn from."""
    polar, known = site.polars.sources, [x for x in found if x]
    assert polar
    if (count := max((len(x.gains) for x in known), default=1)) > 1:
        gains = np.array([np.pad(x.gains, (0, count - len(x.gains))) for x in known])
        polar = polar._replace(knots=np.array([x.wavenumber for x in known]), gains=gains)
    elif len(set(polar.stations)) == len(polar.stations):
        polar = None
    return site._replace(polars=site.polars._replace(sources=polar))


def device_notes(data: Data, site: Site) -> list[str]:
    """What became of the angles."""
    notes, polar = [], site.polars.sources
    if data.microphone == CARDIOID and data.receiver_angles is None:
        notes.append("The cardioids have no angles, so all are taken to face along +x.")
    if polar and polar.order:
        notes.append(f"The loudspeaker has a pattern of order {polar.order}, which turns with it.")
    elif data.source_angles is not None:
        cause = (
            "shows no pattern" if are_turned(data) else "was not measured in places close together"
        )
        notes.append(f"The loudspeaker {cause}, so each source stays as it was turned.")
    return notes
