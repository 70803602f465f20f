"""`--walls`: the box is checked and refined once, and each low band learns its reflection."""

from collections.abc import Sequence

import numpy as np

from krr_tf.acoustics.geometry import Grid, radius
from krr_tf.acoustics.subsets import evenly
from krr_tf.errors import KrrError
from krr_tf.fitting.bands import best_of
from krr_tf.fitting.learning import with_variances
from krr_tf.fitting.problem import Problem
from krr_tf.fitting.trials import Trials
from krr_tf.kernels.walls import STEPS, Walls
from krr_tf.measurements.records import Data
from krr_tf.measurements.significance import improves
from krr_tf.model.outside import beyond_walls
from krr_tf.model.record import Band
from krr_tf.settings import PAPER_REG, Settings
from krr_tf.training.objectives import Examples
from krr_tf.training.walls import learn_walls

_FIRST_REFLECTION = 0.7
_MODAL = 14.0  # k times the box's diagonal, near which single modes show the walls best
_HALL = 40.0  # m: no room's shortest side is as long
_BASS, _ROOM_SIZED = 400.0, 0.75  # Hz, and the radius of both sides in m


def check_walls(settings: Settings, data: Data) -> None:
    if settings.walls is None:
        return
    box = np.reshape(settings.walls, (3, 2))
    if np.ptp(box, axis=1).min() > _HALL:
        sizes = " x ".join(f"{x:g}" for x in np.ptp(box, axis=1))
        raise KrrError(f"--walls gives a room of {sizes} m. It is in metres, not in cm or mm.")
    if not data.sources_known:
        raise KrrError(f"{data.origin} does not say where its sources are, which --walls needs.")
    if cause := beyond_walls(box, Grid(data.sources, data.receivers)):
        raise KrrError(f"{data.origin}: {cause} Give --walls in the frame of the positions.")


def walls_hint(problem: Problem, settings: Settings) -> list[str]:
    """A note for a set that the option may help."""
    site, top = problem.site, problem.frequencies[-1]
    large = all(_ROOM_SIZED < radius(side) < _HALL for side in site.grid)
    note = (
        "The positions span a room, at low frequencies. If it is roughly a box, its bounds may "
        "lower the error: --walls X0:X1,Y0:Y1,Z0:Z1."
    )
    return [note] * bool(large and min(top, site.limit) < _BASS and settings.walls is None)


def _diagonal(box: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(np.reshape(box, (3, 2)), axis=1)))


def modal_frequencies(problem: Problem, settings: Settings) -> np.ndarray:
    """The indices of those near `_MODAL`, or else of the nearest."""
    wavenumbers = 2 * np.pi * problem.frequencies.clip(1e-9) / problem.site.sound_speed
    octaves = np.abs(np.log2(wavenumbers * _diagonal(np.array(settings.walls)) / _MODAL))
    return evenly(np.flatnonzero(octaves <= max(0.75, octaves.min())), 12)


def with_walls(
    modal: Examples, bands: Sequence[tuple[Band, Trials, Examples]], settings: Settings
) -> tuple[Band, ...]:
    """The `bands`, each with the walls if they beat its kernel. They are refined on `modal`.

    Wrong walls are right in part, and win a band here and there. So they must also be the better
    over all the bands that can try them.
    """
    kernel = Walls(np.array(settings.walls).reshape(3, 2), np.array(_FIRST_REFLECTION))
    reg, free = settings.reg or PAPER_REG, settings.reg is None
    result, scores = [], [np.zeros((2, 0))]
    if _resolved(kernel, modal):
        kernel = learn_walls(kernel, reg, modal, (free, True))[0]
    for band, trials, examples in bands:
        if _resolved(kernel, examples):
            own = learn_walls(kernel, reg, examples, (free, False))
            rival = band._replace(kernel=own[0], reg=own[1], directivity=0.0, stand_in=None)
            best, both = best_of(trials, [band, with_variances(rival, examples, settings, free)])
            band = best if isinstance(best.kernel, Walls) else band
            scores.append(np.array(both))
        result.append(band)
    return tuple(result if improves(*np.hstack(scores)) else (band for band, *_ in bands))


def walls_warnings(settings: Settings, bands: Sequence[Band]) -> list[str]:
    used = any(isinstance(band.kernel, Walls) for band in bands)
    warning = (
        "The walls do not fit the measurements, which are predicted no better with them, so they "
        "are not used. Check that --walls is in metres, with x, y and z as in the positions, and "
        "that the fit covers the bass."
    )
    return [warning] * (settings.walls is not None and not used)


def _resolved(kernel: Walls, examples: Examples) -> bool:
    """Whether the quadrature follows a wave across the box."""
    return bool((examples.wavenumbers * _diagonal(kernel.box) < 2 * STEPS).any())
