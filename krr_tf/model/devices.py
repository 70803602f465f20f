"""A position that is given as it was measured means that loudspeaker or microphone.

So does any position near a fixed loudspeaker, whose level and delay may have been set on purpose.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import SAME_POSITION, Grid, Pairs
from krr_tf.acoustics.groups import repeats
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.acoustics.polar import Polar, Polars, frames_of
from krr_tf.calibration.findings import GROSS_DELAY
from krr_tf.calibration.record import KNOTS, ROLES, Flaws, factors
from krr_tf.errors import KrrWarning
from krr_tf.kernels.base import squared_distances
from krr_tf.kernels.belonging import belonging
from krr_tf.measurements.records import checked_angles
from krr_tf.model.record import Model
from krr_tf.runtime import Tensor, as_complex, end_to_end, graph, tf

_AT_ONCE = 1024  # positions, each against all that were measured


class Side(NamedTuple):
    """n loudspeakers, or n microphones."""

    located: Tensor  # [n, 3], where they truly stand
    flaws: Tensor  # [n, 2 + K], complex: the log of gain and polarity, the delay and the response
    axes: Tensor | None = None  # [n, 3], along which loudspeakers that have a pattern point

    def take(self, some: Any) -> "Side":
        return Side(*(x if x is None else x[some] for x in self))


class Devices(NamedTuple):
    """What stands at the positions of a grid, or of a list of pairs."""

    sources: Side
    receivers: Side

    @property
    def grid(self) -> Grid:
        return Grid(self.sources.located, self.receivers.located)

    @property
    def aimed(self) -> Grid:
        """The `grid`, in which the row of a source goes on with any axis."""
        (located, _, axes), receivers = self.sources, self.receivers.located
        join = np.concatenate if isinstance(located, np.ndarray) else tf.concat
        return Grid(located if axes is None else join([located, axes], 1), receivers)

    def take(self, sources: Any, receivers: Any) -> "Devices":
        return Devices(self.sources.take(sources), self.receivers.take(receivers))

    def all_pairs(self) -> "Devices":
        """Of a grid, in the order of its rows."""
        return self.take(*np.indices([len(x) for x in self.grid]).reshape(2, -1))

    def apply(self, values: np.ndarray, frequencies: np.ndarray) -> None:
        """Give `values` [F, L, M] their own gain, delay and polarity; real ones only the gain."""
        for side, other in zip(self, (2, 1), strict=True):
            if side.flaws.any():
                own = np.expand_dims(device_factors(side.flaws, frequencies).T, other)
                values *= own if np.iscomplexobj(values) else np.abs(own)


@graph
def device_factors(flaws: Tensor, frequencies: Tensor) -> Tensor:
    """The factors [n, F] on a spectrum, as `calibration.record.factors` has them."""
    octaves = tf.math.log(tf.maximum(frequencies, 1e-9) / KNOTS[:, None]) / np.log(2)
    ones = tf.ones_like(frequencies)
    shapes = tf.complex(
        tf.concat([[ones, 0 * ones], tf.nn.relu(1 - tf.abs(octaves))], 0),
        tf.concat([[0 * ones, -2 * np.pi * frequencies], 0 * octaves], 0),
    )
    return tf.exp(tf.matmul(flaws, shapes))


def measured_devices(flaws: Flaws) -> tuple[np.ndarray, Side]:
    """Those in the fit, and of any at one place the first: their given positions, and them."""
    kept = np.flatnonzero(~flaws.left_out)
    own = flaws.take(kept[np.unique(repeats(flaws.positions[kept]))])
    logarithms = np.c_[own.gain + 1j * np.pi * (own.polarity < 0), own.delay, own.response]
    return own.positions, Side(own.located, logarithms)


@graph
def devices_of(positions: Tensor, measured: Side, fixed: bool, given: Tensor) -> Side:
    """At each of `given` [n, 3], the `measured` device if one of `positions` is there.

    `fixed` ones reach further, and give way smoothly to a typical one.
    """
    if fixed:
        own = belonging(given, positions)
    else:
        distances = tf.norm(given[:, None] - positions, axis=2)
        own = tf.one_hot(tf.argmin(distances, 1), tf.shape(positions)[0], dtype=tf.float64)
        own *= tf.cast(distances < SAME_POSITION, tf.float64)
    return Side(given + own @ (measured.located - positions), as_complex(own) @ measured.flaws)


@graph
def axes_at(sources: Tensor, measured: Tensor, axes: Tensor) -> Tensor:
    """The unit vectors [n, 3] along which `sources` [n, 3 or 6] point.

    One whose row ends with no axis is turned as the nearest of the `measured` was, with its `axes`.
    """
    given = tf.pad(sources, [[0, 0], [0, 3]])[:, 3:6]
    nearest = tf.gather(axes, tf.argmin(squared_distances(sources[:, :3], measured), 1))
    return tf.where(tf.reduce_any(given != 0, 1, True), tf.math.l2_normalize(given, 1), nearest)


def aimed_along(model: Model, devices: Devices, axes: Tensor | None = None) -> Devices:
    """With the `axes` [n, 3] of the sources, or the usual ones, if the model knows a pattern."""
    (grid, (polar, _)), sources = model.solved_on, devices.sources
    if not (polar and polar.order):
        return devices
    rows = devices._replace(sources=sources._replace(axes=axes)).aimed.sources
    return devices._replace(sources=sources._replace(axes=axes_at(rows, grid.sources, polar.axes)))


def polars_of(model: Model, devices: Devices) -> Polars:
    """Of devices that are `aimed_along` their axes."""
    axes, polar = devices.sources.axes, model.solved_on.polars.sources
    if axes is None or polar is None:
        return Polars()
    return Polars(Polar(harmonics(axes, polar.order).T, 0 * axes, np.arange(len(axes)), *polar[3:]))


def axes_of(model: Model, angles: Any, count: int) -> np.ndarray | None:
    """Those [`count`, 3] of sources that a user has turned by `angles`, if any."""
    if angles is None:
        return None
    axes = frames_of(checked_angles(angles, count, "source_angles", "The sources"))[..., 0]
    polar = model.solved_on.polars.sources
    if not (polar and polar.order):
        message = "The model knows no pattern of its loudspeakers, so their angles change nothing."
        warnings.warn(message, KrrWarning, stacklevel=3)
    return axes


def typical_devices(sources: np.ndarray, receivers: np.ndarray) -> Devices:
    return Devices(
        *(Side(x, np.zeros((len(x), 2 + len(KNOTS)), complex)) for x in (sources, receivers))
    )


def rig_of(model: Model) -> list[tuple[np.ndarray, Side, bool]]:
    """For each side, the arguments of `devices_of` but the last."""
    sources, receivers = (measured_devices(model.calibration.of(role)) for role in ROLES)
    return [(*sources, model.own_loudspeakers), (*receivers, False)]


def devices_at(model: Model, grid: Grid) -> Devices:
    """The measured device wherever there is one, and a typical one elsewhere."""
    return Devices(*map(_side_at, rig_of(model), grid))


def played_at(model: Model, grid: Grid | Pairs) -> Devices:
    """Fixed loudspeakers as they are, and typical devices for all that may have been moved."""
    devices, (sources, _) = typical_devices(*grid), rig_of(model)
    return devices._replace(sources=_side_at(sources, grid.sources)) if sources[2] else devices


def _side_at(rig: tuple[np.ndarray, Side, bool], given: np.ndarray) -> Side:
    parts = np.array_split(given, len(given) // _AT_ONCE + 1)
    return end_to_end(devices_of(*rig, x) for x in parts)


def unlikeness(flaws: Flaws, frequencies: np.ndarray, sound_speed: float) -> np.ndarray:
    """The relative error [F] of taking one of these devices for a typical one, but for blunders."""
    sound = flaws.take(~flaws.left_out & (flaws.polarity > 0) & (np.abs(flaws.delay) < GROSS_DELAY))
    if not len(sound.gain):
        return np.zeros(len(frequencies))
    phases = 2 * np.pi * frequencies / sound_speed * np.sqrt(np.mean(sound.offset**2))
    return np.mean(np.abs(factors(sound, frequencies) - 1) ** 2, 1) + np.minimum(phases**2, 2)
