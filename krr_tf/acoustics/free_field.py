"""Sound in free air. Signs follow the FFT: a delay of t seconds is exp(-2 pi i f t)."""

import numpy as np
from scipy.spatial import cKDTree

from krr_tf.errors import KrrError
from krr_tf.settings import check_positive

DEFAULT_SOUND_SPEED = 343.0  # m/s, dry air at 20 degrees Celsius
COINCIDENT = 1e-6  # m, within which two positions are one


def sound_speed_at(celsius: float) -> float:
    """Speed of sound in dry air, in m/s."""
    return 331.3 * float(np.sqrt(1 + celsius / 273.15))


def choose_sound_speed(stored: float | None, given: float | None, celsius: float | None) -> float:
    """The sound speed that was given, or that of a temperature, or else the data's own."""
    if given is not None and celsius is not None:
        raise KrrError("Give --sound-speed or --temperature, but not both.")
    if celsius is not None:
        if not -100 <= celsius <= 100:
            raise KrrError(f"--temperature is in degrees Celsius, so it cannot be {celsius:g}.")
        return sound_speed_at(celsius)
    check_positive("sound-speed", given)
    return float(given or stored or DEFAULT_SOUND_SPEED)


def wavenumber_of(frequency: float, sound_speed: float) -> float:
    """k = 2 pi f / c, in radians a metre."""
    return 2 * np.pi * frequency / sound_speed


def diffuse_correlation(wavenumbers: np.ndarray | float, distances: np.ndarray) -> np.ndarray:
    """j0(k d) [F, ...] between points of a diffuse field."""
    return np.sinc(np.multiply.outer(wavenumbers, distances) / np.pi)


def direct_path(wavenumber: float, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """exp(-ikd) / (4 pi d) [L, M] between `sources` [L, 3] and `receivers` [M, 3]."""
    return monopole(wavenumber, receivers - sources[:, None])


def monopole(wavenumber: float, offsets: np.ndarray) -> np.ndarray:
    """exp(-ikd) / (4 pi d) [...] at `offsets` [..., 3] of length d."""
    distance = np.sqrt(np.einsum("...i,...i", offsets, offsets))
    return np.exp(-1j * wavenumber * distance) / (4 * np.pi * distance)


def refuse_coincident(sources: np.ndarray, receivers: np.ndarray, origin: str) -> None:
    """Stop if a source is on top of a receiver, where the direct path is infinite."""
    distance, nearest = cKDTree(receivers).query(sources)
    if distance.min() < COINCIDENT:
        source = int(distance.argmin())
        place = ", ".join(f"{x:g}" for x in sources[source])
        raise KrrError(
            f"{origin}: source {source} is on top of receiver {nearest[source]}, at ({place}) m, "
            "where the direct path is infinite. Move or leave out one of them, or fit with "
            "--direct none."
        )
