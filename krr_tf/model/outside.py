"""The warning for positions that the measurements do not cover."""

import warnings

import numpy as np

from krr_tf.acoustics.geometry import Grid, distance_outside, radius
from krr_tf.errors import KrrWarning
from krr_tf.model.record import Model


def warn_outside(model: Model, grid: Grid) -> None:
    """Warn, on behalf of a public function, of positions that lie far from the model's data."""
    wavelength = model.sound_speed / max(model.frequencies[-1], 1e-9)

    def strays(positions: Grid) -> list[str]:
        found = []
        for name, known, new in zip(Grid._fields, model.grid, positions, strict=True):
            distance = distance_outside(known, new)
            if far := np.sum(distance > np.clip(wavelength / 4, 0.02, 0.02 + 0.5 * radius(known))):
                found.append(f"{far} of the {len(new)} {name}, by up to {distance.max():.2f} m")
        return found

    if (found := strays(grid)) and strays(grid.swapped()):  # reciprocity allows either order
        message = f"Positions lie far outside the measured regions: {'; '.join(found)}. "
        warnings.warn(message + "Predictions there are unreliable.", KrrWarning, stacklevel=4)
