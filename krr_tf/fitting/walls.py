"""`--walls`: the box is checked and refined once, and each low band learns its reflection."""

import numpy as np

from krr_tf.acoustics.geometry import Grid, radius
from krr_tf.acoustics.subsets import evenly
from krr_tf.errors import KrrError
from krr_tf.fitting.learning import with_variances
from krr_tf.fitting.problem import Problem
from krr_tf.kernels.walls import STEPS, Walls
from krr_tf.measurements.records import Data
from krr_tf.model.outside import beyond_walls
from krr_tf.model.record import Band
from krr_tf.runtime import choose_device, on_device
from krr_tf.settings import PAPER_REG, Settings
from krr_tf.solvers.dense import backend_for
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


def refine_walls(examples: Examples, settings: Settings, device: str) -> Walls:
    kernel = Walls(np.array(settings.walls).reshape(3, 2), np.array(_FIRST_REFLECTION))
    if not _resolved(kernel, examples):
        return kernel
    backend, free = backend_for(choose_device(device)), (settings.reg is None, True)
    with on_device(device):
        return learn_walls(kernel, settings.reg or PAPER_REG, examples, backend, free)[0]


def walls_bands(
    kernel: Walls | None, learned: Band, examples: Examples, settings: Settings, device: str
) -> list[Band]:
    """The candidate in place of a `learned` band, unless its frequencies are too high."""
    if kernel is None or not _resolved(kernel, examples):
        return []
    backend, free = backend_for(choose_device(device)), (settings.reg is None, False)
    kernel, reg = learn_walls(kernel, settings.reg or PAPER_REG, examples, backend, free)
    band = learned._replace(kernel=kernel, reg=reg, directivity=0.0)
    return [with_variances(band, examples, settings, device)]


def _resolved(kernel: Walls, examples: Examples) -> bool:
    """Whether the quadrature follows a wave across the box."""
    return bool((examples.wavenumbers * _diagonal(kernel.box) < 2 * STEPS).any())
