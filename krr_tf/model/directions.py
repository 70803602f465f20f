"""The listener that the options ask for, and what a model's microphones can tell of direction."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, radius, span
from krr_tf.acoustics.groups import zones_of
from krr_tf.acoustics.microphones import CHANNELS
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.model.passband import passband_of
from krr_tf.model.record import Model
from krr_tf.model.usable import usable_at
from krr_tf.posterior.folds import Place
from krr_tf.spatial import ears, heads
from krr_tf.spatial.listener import Listener

HIGHEST_ORDER = 7  # 64 channels, the most that renderers take


def listener_of(
    model: Model, ambisonics: int | None, binaural: bool, hrtf: str | PathLike[str] | None
) -> Listener:
    if ambisonics is not None and binaural:
        raise KrrError("Give --ambisonics or --binaural, but not both.")
    if hrtf is not None and not binaural:
        raise KrrError("--hrtf is the head for --binaural. Pass that too.")
    if isinstance(ambisonics, bool) or ambisonics not in (None, *range(HIGHEST_ORDER + 1)):
        raise KrrError(f"--ambisonics is an order from 0 to {HIGHEST_ORDER}, not {ambisonics}.")
    if not binaural:
        return Listener(int(ambisonics or 0))
    (gains, first, period, _, rate, _), stored = passband_of(model), model.full_band
    bins = slice(first, first + len(gains))
    head = heads.rigid_sphere(rate) if hrtf is None else heads.measured_head(Path(hrtf))
    hop, pulse = (stored.rest.shape[2], stored.direct.pulses.shape[1]) if stored else (1, 64)
    return Listener(ears.ORDER, ears.ears_of(head, rate, period, bins, hop, pulse))


def checked_yaw(yaw: ArrayLike, count: int | None, spatial: bool) -> np.ndarray:
    """Degrees [`count`], or as many as were given."""
    try:
        degrees = np.atleast_1d(np.asarray(yaw, float))
    except (TypeError, ValueError):
        degrees = np.array([np.nan])
    if degrees.ndim != 1 or not degrees.size or not np.isfinite(degrees).all():
        raise KrrError("--yaw must be a finite angle in degrees, or a list of them.")
    if count and len(degrees) not in (1, count):
        raise KrrError(f"--yaw has {len(degrees)} angles for {count} positions of the listener.")
    if degrees.any() and not spatial:
        raise KrrError(
            "--yaw turns a listener who hears directions: pass --ambisonics or --binaural."
        )
    return np.resize(degrees, count or len(degrees))


def arrays_round(model: Model, grid: Grid) -> list[np.ndarray]:
    """The measured positions [n, 3] of each zone in which a listener of `grid` stands.

    By reciprocity, listeners among the loudspeakers have those for their array.
    """
    measured = model.solved_on.grid if model.rig else model.grid
    found = [
        [KDTree(known).query(new) for known, new in zip(measured, way, strict=True)]
        for way in (grid, grid.swapped())
    ]
    straight, swapped = (sum(distances.mean() for distances, _ in way) for way in found)
    side = int(straight <= swapped)
    positions, nearest = measured[side], found[1 - side][side][1]
    zones = zones_of(positions)
    return [positions[zones == zone] for zone in np.unique(zones[nearest])]


def warn_ambiguous(model: Model, listener: Listener, grid: Grid) -> None:
    """Warn, on behalf of a public function, of the directions that the array cannot tell apart."""
    if not listener.order:
        return
    axes = min(map(span, arrays_round(model, grid)), key=len)
    if len(axes) == 3:
        return
    if len(axes) == 2:
        normal = _named(np.cross(*axes))
        sides = {"x": "front from back", "y": "left from right", "z": "above from below"}
        fault = f"in a plane at right angles to {normal}, so they cannot tell "
        fault += sides.get(normal, "one side of it from the other")
    elif len(axes) == 1:
        along = _named(axes[0])
        others = {
            "x": "left from right, nor above from below",
            "y": "front from back, nor above from below",
            "z": "front from back, nor left from right",
        }
        fault = f"on a line along {along}, so they cannot tell "
        fault += others.get(along, "apart the directions round it")
    else:
        fault = "at one point, so they cannot tell any directions apart"
    warnings.warn(
        f"The microphones round the listener lie {fault} (with x ahead, y to the left and z up). "
        "Reflected sound may come from the wrong one of these, or from all at once.",
        KrrWarning,
        stacklevel=3,
    )


def _named(axis: np.ndarray) -> str:
    """x, y or z if the unit vector is within 10 degrees of one, or else its coordinates."""
    nearest = np.abs(axis).argmax()
    if abs(axis[nearest]) > np.cos(np.radians(10)):
        return "xyz"[nearest]
    return "({:.2f}, {:.2f}, {:.2f})".format(*(axis * np.sign(axis[nearest])).round(2) + 0)


def support(model: Model, sources: ArrayLike, receivers: ArrayLike, order: int) -> str:
    """Up to which order and frequency the array round the listeners determines the field.

    Order n needs kR of about n / 2 on an array of radius R, and as many microphones as channels.
    """
    grid = Grid(np.atleast_2d(sources), np.atleast_2d(receivers))
    usable = usable_at(model, Place.RECEIVER)
    if usable is None:
        return "Directions: no order is known to be right, as the model has no usable range."
    array, top = min(arrays_round(model, grid), key=len), usable[1]
    polar = model.solved_on.polars.receivers
    if model.microphone in CHANNELS and polar:
        order = polar.order if model.microphone != "a-format" else 1
        return f"Directions: the microphones measured the field up to order {order}."
    step = model.sound_speed / (4 * np.pi * max(radius(array), 1e-9))  # Hz for each order
    # A plane has 2n + 1 independent channels up to order n, and a line n + 1.
    count, depth = len(array), len(span(array))
    known = [0, count - 1, (count - 1) // 2, int(np.sqrt(count)) - 1][depth]
    highest = min(known, int(top / step), HIGHEST_ORDER)
    if not highest:
        return "Directions: the array supports no order above 0. Only the paths have theirs."
    orders = [f"order {n} from {n * step:.0f} Hz" for n in range(1, min(order, highest) + 1)]
    text = (
        f"Directions: {count} microphones within {radius(array):.2f} m support the field up to "
        f"order {highest} and up to {top:.0f} Hz{': ' * bool(orders)}{', '.join(orders)}."
    )
    if depth < 3:
        text += f" That is only for the directions that a {('line', 'plane')[depth - 1]} can tell."
    return text + " Higher orders hold little of it but the direct sound." * (order > highest)
