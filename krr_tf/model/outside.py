"""The warning for positions that the measurements do not cover."""

import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, along, distance_outside, neighbour_gap, radius
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.model.record import Model, Place
from krr_tf.model.usable import has_fixed_sources, usable_at
from krr_tf.training.walls import TAPE


def warn_outside(model: Model, grid: Grid, paths: bool = False, waves: bool = True) -> None:
    """Warn, on behalf of a public function, of positions that lie far from the model's data."""
    if (box := model.walls) is not None and (cause := beyond_walls(box, grid)):
        raise KrrError(f"The model knows the room's walls, and {cause}")
    counted = ""
    if paths and max(map(len, grid)) > 1:
        grid, counted = Grid(*map(along, grid)), " The counts are of points all along the path."
    near = model.sound_speed / max(model.frequencies[-1], 1e-9) / 4

    def doubts(positions: Grid) -> str:
        if not waves:
            return _outside(model, positions, None) or ""
        found = _outside(model, positions, near), _unmeasured(model, positions.sources, near, limit)
        return " ".join(filter(None, found))

    limit = cache(partial(_limit_of_new_sources, model))
    if (message := doubts(grid)) and doubts(grid.swapped()):  # reciprocity allows either order
        warnings.warn(message + counted, KrrWarning, stacklevel=4)


def beyond_walls(box: np.ndarray, grid: Grid) -> str | None:
    """What to say if a position lies outside `box` [3, 2] by more than a tape can err."""
    for name, positions in zip(("source", "receiver"), grid, strict=True):
        beyond = np.maximum(box[:, 0] - positions, positions - box[:, 1])
        index, axis = np.unravel_index(beyond.argmax(), beyond.shape)
        if beyond.max() > TAPE:
            return (
                f"{name} {index} lies outside the walls: its {'xyz'[axis]} is "
                f"{positions[index, axis]:g} m, and they stand at "
                f"{box[axis, 0]:.3g} and {box[axis, 1]:.3g} m."
            )
    return None


def _round_microphones(model: Model) -> list[np.ndarray]:
    """For each that has several channels, points all round the region that it stands for."""
    grid, (_, polar) = model.solved_on
    if polar is None:
        return []
    both = np.stack([grid.receivers, grid.receivers + 2 * polar.offsets], 1)
    return [both[own].reshape(-1, 3) for own in members(polar.stations) if len(own) > 1]


def _outside(model: Model, grid: Grid, near: float | None) -> str | None:
    """By more than `near` metres, or if there is none, than the gap between neighbours."""
    found = []
    for name, known, new in zip(Grid._fields, model.grid, grid, strict=True):
        zones = [known[own] for own in members(zones_of(known))]
        zones += _round_microphones(model) * (name == "receivers")
        distances = np.array([distance_outside(zone, new) for zone in zones])
        margins = [
            [neighbour_gap(known) if near is None else np.clip(near, 0.02, 0.02 + radius(zone) / 2)]
            for zone in zones
        ]
        if far := np.sum((distances > margins).all(0)):
            found.append(f"{far} of the {len(new)} {name}, by up to {distances.min(0).max():.2f} m")
    if not found:
        return None
    message = f"Positions lie far outside the measured regions: {'; '.join(found)}. "
    return message + "Predictions there are unreliable."


def _unmeasured(
    model: Model, sources: np.ndarray, near: float, limit: Callable[[], float]
) -> str | None:
    """Of new positions among fixed loudspeakers."""
    new = np.sum(KDTree(model.sources).query(sources)[0] > min(near, 0.05))
    if not new or limit() == np.inf:
        return None
    return (
        f"{new} of the {len(sources)} sources were not measured, and the measured ones stand too "
        f"far apart to predict them{f' above {limit():.0f} Hz' if limit() else ''}."
    )


def _limit_of_new_sources(model: Model) -> float:
    """In Hz. It is infinite unless the loudspeakers are fixed and that limits the band."""
    if len(model.sources) == 1 or not has_fixed_sources(model):
        return np.inf
    usable = usable_at(model, Place.SOURCE)
    return 0 if not usable else np.inf if usable[1] == model.frequencies[-1] else usable[1]
