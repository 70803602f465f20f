"""The model, from what was learned and solved."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.acoustics.microphones import CAPSULE_RADIUS
from krr_tf.acoustics.polar import Rig
from krr_tf.acoustics.subsets import evenly
from krr_tf.calibration.record import Calibration
from krr_tf.calibration.search import are_turned
from krr_tf.fitting.problem import Problem, Site
from krr_tf.fullband.analysis import analyse
from krr_tf.fullband.encoding import in_open_air
from krr_tf.fullband.record import FullBand
from krr_tf.measurements.ends import between_zeros
from krr_tf.measurements.frames import Subband
from krr_tf.measurements.frequencies import describe_frequencies
from krr_tf.measurements.microphones import pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses
from krr_tf.measurements.spectra import runs_of
from krr_tf.model.figures import with_figures
from krr_tf.model.record import Band, Early, Figures, Kept, Model, Solution, bins_at
from krr_tf.model.usable import keeps_loudspeakers
from krr_tf.settings import Settings
from krr_tf.system.precision import rounded

_KEPT_VALUES = 2**23  # of the measurements, stored with a model: 32 MiB


class Learned(NamedTuple):
    """What the stages of a fit found."""

    calibration: Calibration
    axes: np.ndarray | None
    bands: tuple[Band, ...]
    early: Early | None
    subbands: list[Subband]
    solutions: tuple[Solution, ...]


def assemble(
    data: Data,
    problem: Problem,
    solved: Site,
    settings: Settings,
    learned: Learned,
    notes: list[str],
    doubts: list[str],
) -> Model:
    """`problem` is that of the positions, and `solved` the site of their channels."""
    model = Model(
        settings=settings,
        frequencies=problem.frequencies[:: problem.padding],
        sources=problem.given.sources,
        receivers=problem.given.receivers,
        sound_speed=problem.site.sound_speed,
        sources_known=data.sources_known,
        timing=problem.timing,
        axes=learned.axes,
        bands=learned.bands,
        solutions=learned.solutions,
        kept=_kept(problem),
        origin=Path(data.origin).name,
        notes=tuple(notes),
        warnings=tuple(doubts),
        calibration=learned.calibration,
        centres=np.array([subband.centre for subband in learned.subbands]) // problem.padding,
        early=learned.early,
        pairs=problem.site.pairs,
        located=problem.site.grid,
        figures=Figures._make([np.zeros(0)] * len(Figures._fields)),  # they follow from the rest
        padding=problem.padding,
        rig=Rig(solved.grid, solved.polars) if any(solved.polars) else None,
        microphone=data.microphone or "omni",
    )
    model = with_figures(model)
    return model._replace(own_loudspeakers=keeps_loudspeakers(model))


def full_band_of(
    given: Data, data: Data, problem: Problem, calibration: Calibration, alive: np.ndarray
) -> FullBand | None:
    """What responses above the fitted band are made from, if the calibrated `data` has any."""
    asked = problem.frequencies[:: problem.padding]
    if not (isinstance(data, ImpulseResponses) and bins_at(asked, problem.timing)):
        return None
    assert isinstance(given, ImpulseResponses)  # a correction rings on into its zeros
    located = Grid(calibration.sources.located, calibration.receivers.located)
    span, speed = between_zeros(pressure_of(given), alive), problem.site.sound_speed
    heard = in_open_air(
        data, located, alive, speed, are_turned(data), calibration.capsules or CAPSULE_RADIUS
    )
    return analyse(heard, speed, problem.frequencies[-1], span)


def stalled_warnings(problem: Problem, learned: Learned) -> list[str]:
    pairs = zip(learned.subbands, learned.solutions, strict=True)
    if not (stalled := [subband.centre for subband, solution in pairs if not solution.converged]):
        return []
    return [
        "The iterative solve did not converge at "
        f"{describe_frequencies(problem.frequencies[stalled])}. A larger --reg converges sooner."
    ]


def _kept(problem: Problem) -> Kept:
    step, first = problem.padding, problem.values(slice(1))[0]
    count = len(problem.frequencies[::step])
    whole = np.clip(_KEPT_VALUES // first.size, 1, count)
    indices = evenly(np.arange(count), whole, ends=True)
    rows, columns = problem.site.pairs or np.indices(first.shape).reshape(2, -1)
    offsets = [np.linalg.norm(side - side.mean(0), axis=1) for side in problem.site.grid]
    best = np.where(
        np.isnan(first.ravel()), np.inf, offsets[0][rows] + offsets[1][columns]
    ).argmin()
    spectrum = np.empty(len(problem.frequencies), np.complex64)
    atf = np.empty((whole, *first.shape), np.complex64)
    for run in runs_of(len(spectrum), first.size):
        values = problem.values(run)
        own = slice(*np.searchsorted(step * indices, [run.start, run.stop]))
        spectrum[run] = values.reshape(len(values), -1)[:, best]
        atf[own] = values[step * indices[own] - run.start]
    return Kept(indices, rounded(atf), (int(rows[best]), int(columns[best])), spectrum)
