"""Sound in free air. Signs follow the FFT: a delay of t seconds is exp(-2 pi i f t)."""

import numpy as np
from scipy.spatial.distance import cdist

DEFAULT_SOUND_SPEED = 343.0  # m/s, dry air at 20 degrees Celsius


def sound_speed_at(celsius: float) -> float:
    """Speed of sound in dry air, in m/s."""
    return 331.3 * float(np.sqrt(1 + celsius / 273.15))


def wavenumber_of(frequency: float, sound_speed: float) -> float:
    """k = 2 pi f / c, in radians a metre."""
    return 2 * np.pi * frequency / sound_speed


def direct_path(wavenumber: float, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """exp(-ikd) / (4 pi d) [L, M] between `sources` [L, 3] and `receivers` [M, 3]."""
    distance = cdist(sources, receivers)
    return np.exp(-1j * wavenumber * distance) / (4 * np.pi * distance)
