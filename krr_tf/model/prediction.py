"""Transfer functions and impulse responses at any positions."""

from collections.abc import Generator, Iterator
from contextlib import nullcontext
from os import PathLike
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.free_field import refuse_coincident
from krr_tf.acoustics.geometry import Grid, Pairs
from krr_tf.errors import KrrError
from krr_tf.fullband.sound import Sound
from krr_tf.measurements.frequencies import chosen
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.measurements.spatial import SpatialResponses
from krr_tf.model.deviation import standard_deviation
from krr_tf.model.devices import Devices, aimed_along, axes_of, devices_at, typical_devices
from krr_tf.model.directions import checked_yaw, listener_of, warn_ambiguous
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.full_band import sound_of
from krr_tf.model.graph import impulse_responses
from krr_tf.model.outside import warn_outside
from krr_tf.model.passband import passband_of, timing_of
from krr_tf.model.record import Model
from krr_tf.model.runs import channels_on
from krr_tf.model.trajectories import spectra_along
from krr_tf.runtime import on_device, one_ahead, side_by_side
from krr_tf.spatial.listener import MICROPHONE, Listener
from krr_tf.system import memory

_ALONG = 4096  # channels at the points of a path, whose spectra are held at a time
_SAMPLES = 2**19  # of responses at a time: more would leave the cache
_THREADS = 2  # for such pieces: much of their graph runs on one core


@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = ...,
    band: tuple[float, float] | None = ...,
    rir: Literal[False] = ...,
    std: bool = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    device: str = ...,
) -> TransferFunctions: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    rir: Literal[True],
    full_band: bool = ...,
    seed: int = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    device: str = ...,
) -> ImpulseResponses: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    rir: Literal[True],
    ambisonics: int,
    yaw: ArrayLike = ...,
    full_band: bool = ...,
    seed: int = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    device: str = ...,
) -> SpatialResponses: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    rir: Literal[True],
    binaural: Literal[True],
    hrtf: str | PathLike[str] | None = ...,
    yaw: ArrayLike = ...,
    full_band: bool = ...,
    seed: int = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    device: str = ...,
) -> SpatialResponses: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = ...,
    band: tuple[float, float] | None = ...,
    rir: bool,
    full_band: bool = ...,
    seed: int = ...,
    std: bool = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    device: str = ...,
) -> Data: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = ...,
    band: tuple[float, float] | None = ...,
    rir: bool,
    full_band: bool = ...,
    seed: int = ...,
    std: bool = ...,
    typical: bool = ...,
    source_angles: ArrayLike | None = ...,
    ambisonics: int | None = ...,
    binaural: bool = ...,
    hrtf: str | PathLike[str] | None = ...,
    yaw: ArrayLike = ...,
    device: str = ...,
) -> Data | SpatialResponses: ...
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    rir: bool = False,
    full_band: bool = False,
    seed: int = 0,
    std: bool = False,
    typical: bool = False,
    source_angles: ArrayLike | None = None,
    ambisonics: int | None = None,
    binaural: bool = False,
    hrtf: str | PathLike[str] | None = None,
    yaw: ArrayLike = 0.0,
    device: str = "auto",
) -> Data | SpatialResponses:
    """Predict between each of `sources` [L, 3] and each of `receivers` [M, 3], in metres.

    The result holds `atf` [F, L, M], at all of the model's frequencies, at those given or at those
    in a `band`, and with `std` the root of each value's expected squared error. With `rir` it holds
    `rir` [L, M, T] instead, at the sample rate, length and timing of the fitted responses.
    With `full_band` they reach the Nyquist frequency: above the model's limit they hold the paths
    that stand clear, and noise with the measured energy, which `seed` draws.

    With `ambisonics` N, `rir` is AmbiX [L, M, (N + 1)^2, T]. With `binaural` it is [L, M, 2, T],
    left and then right, for a rigid sphere or for the head in the SOFA file `hrtf`. The listeners
    look along +x, or `yaw` degrees anticlockwise from there: one angle, or one for each.

    A position given as it was measured means that loudspeaker or microphone, with the gain, delay
    and polarity that calibration found in it. So does one near a fixed loudspeaker. Any other means
    a typical one, as all do with `typical`. A loudspeaker whose pattern was learned is turned by
    `source_angles`, [3] or [L, 3] degrees of yaw, pitch and roll, or else as the nearest one was.

    Fit simulated impulse responses, and predict from one new source to two new receivers:

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate(
    ...     rir=True, sample_rate=1000, duration=0.064, max_order=2,
    ...     sources=12, receivers=12, test_sources=2, test_receivers=3,
    ... )
    >>> model = krr_tf.fit(train, kernel="uniform", max_frequency=300)
    >>> sources, receivers = [[0.6, 0.8, 0.5]], [[-0.7, -0.8, -0.5], [-0.6, -0.8, -0.5]]
    >>> krr_tf.predict(model, sources, receivers, rir=True).rir.shape  # 64 samples each
    (1, 2, 64)
    >>> krr_tf.predict(model, sources, receivers, rir=True, binaural=True, yaw=90).rir.shape
    (1, 2, 2, 64)
    >>> result = krr_tf.predict(model, sources, receivers, frequencies=[125, 250], std=True)
    >>> result.atf.shape, result.std.shape  # frequencies, sources, receivers
    ((2, 1, 2), (2, 1, 2))
    """
    repeat_doubts(model)
    grid = checked_grid(model, sources, receivers)
    if rir and (std or frequencies is not None or band is not None):
        raise KrrError("--std, --band and --frequencies are for transfer functions, not for --rir.")
    if full_band and not rir:
        raise KrrError("--full-band is for impulse responses. Pass --rir too.")
    spatial = ambisonics is not None or binaural
    if spatial and not rir:
        raise KrrError("--ambisonics and --binaural are for impulse responses. Pass --rir too.")
    indices = chosen(frequencies, band, model.frequencies, "The model")
    pairs, samples = len(grid.sources) * len(grid.receivers), timing_of(model).length if rir else 0
    with on_device(device):
        sound = sound_of(model, seed) if full_band else None
        listener = listener_of(model, ambisonics, binaural, hrtf)
        degrees = checked_yaw(yaw, len(grid.receivers), spatial)
        warn_ambiguous(model, listener, grid)
        held = len(indices) * (16 * listener.harmonics + 8 * std)
        memory.require(
            pairs * (held + 8 * samples * listener.channels + 64),
            f"Predicting {len(grid.sources)} x {len(grid.receivers)} pairs",
            "Predict fewer positions, or fewer --frequencies, at a time.",
        )
        devices = typical_devices(*grid) if typical else devices_at(model, grid)
        devices = aimed_along(model, devices, axes_of(model, source_angles, len(grid.sources)))
        if rir:
            rate, speed = timing_of(model).sample_rate, model.sound_speed
            heard = heard_on(model, devices, sound, listener, np.radians(degrees))
            if spatial:
                return SpatialResponses(*grid, rate, heard, speed, degrees)
            return ImpulseResponses(*grid, rate, heard[:, :, 0], speed)
        atf, deviation = spectra(model, devices, indices), None
        if std:
            deviation = standard_deviation(model, devices, indices)
            devices.apply(deviation, model.frequencies[indices])
    return TransferFunctions(*grid, model.frequencies[indices], atf, model.sound_speed, deviation)


def checked_grid(
    model: Model, sources: ArrayLike, receivers: ArrayLike, paths: bool = False, waves: bool = True
) -> Grid:
    """Positions at which `model` can be evaluated, with a warning for those far from its data.

    Unless `waves` are wanted, only levels are, which reach much farther.
    """
    grid = Grid(_positions(sources, "sources"), _positions(receivers, "receivers"))
    if model.settings.direct != "none":
        refuse_coincident(*grid, "The positions to predict")
    warn_outside(model, grid, paths, waves)
    return grid


def _positions(values: ArrayLike, name: str) -> np.ndarray:
    try:
        positions = np.atleast_2d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise KrrError(f"The {name} must be rows of three numbers: x, y, z.") from None
    if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
        raise KrrError(f"The {name} have shape {positions.shape}, where (n, 3) is needed.")
    if not np.isfinite(positions).all():
        raise KrrError(f"The {name} hold NaN or infinite coordinates.")
    return positions


def spectra(model: Model, devices: Devices, indices: np.ndarray) -> np.ndarray:
    """Transfer functions [F, L, M] at the model's frequencies with these indices."""
    return padded_spectra(model, devices, model.padding * indices)


def padded_spectra(model: Model, devices: Devices, bins: np.ndarray) -> np.ndarray:
    """The same at these of its padded frequencies."""
    result = channels_on(model, devices.aimed, bins, MICROPHONE)[..., 0]
    devices.apply(result, model.padded_frequencies[bins])
    return result


def to_responses(model: Model, atf: np.ndarray) -> np.ndarray:
    """Responses [..., T] from spectra [F', ...] at the model's padded frequencies."""
    nowhere = np.zeros((atf[0].size, 3))
    rir = responses_of(model, typical_devices(nowhere, nowhere), atf.reshape(len(atf), -1), None)
    return rir.reshape(*atf.shape[1:], -1)


def responses_of(model: Model, pairs: Devices, atf: np.ndarray, sound: Sound | None) -> np.ndarray:
    """Responses [n, T] of n `pairs` of devices, in whose places typical ones have `atf` [F', n]."""
    return _heard(model, pairs, atf.T[:, None], sound, MICROPHONE, np.zeros(atf.shape[1]))[:, 0]


def responses(model: Model, devices: Devices, sound: Sound | None = None) -> np.ndarray:
    """Impulse responses [L, M, T] on a grid, over the full band if there is a `sound`."""
    yaw = np.zeros(len(devices.grid.receivers))
    return heard_on(model, devices, sound, MICROPHONE, yaw)[:, :, 0]


def heard_on(
    model: Model, devices: Devices, sound: Sound | None, listener: Listener, yaw: np.ndarray
) -> np.ndarray:
    """Responses [L, M, C, T] on a grid, whose listeners have turned by `yaw` [M] radians."""
    atf = channels_on(model, devices.aimed, np.arange(len(model.padded_frequencies)), listener)
    spectra = np.moveaxis(atf.reshape(len(atf), -1, atf.shape[3]), 0, 2)
    rir = _heard(model, devices.all_pairs(), spectra, sound, listener, np.tile(yaw, atf.shape[1]))
    return rir.reshape(*atf.shape[1:3], *rir.shape[1:])


def responses_at_once(model: Model, listener: Listener) -> int:
    return max(_SAMPLES // (timing_of(model).length * listener.channels), 1)


def _heard(
    model: Model,
    pairs: Devices,
    spectra: np.ndarray,
    sound: Sound | None,
    listener: Listener,
    yaw: np.ndarray,
) -> np.ndarray:
    """`impulse_responses`, a few at a time."""
    passband, step = passband_of(model), responses_at_once(model, listener)
    result = np.empty((len(spectra), listener.channels, timing_of(model).length))

    def fill(some: slice) -> None:
        own = pairs.take(some, some), yaw[some], spectra[some].astype(complex, order="C")
        result[some] = impulse_responses(passband, sound, listener, *own)

    pieces = [slice(x, x + step) for x in range(0, len(result), step)]
    with side_by_side(_THREADS) if len(pieces) > 1 else nullcontext(map) as each:
        list(each(fill, pieces))
    return result


def responses_at_pairs(
    model: Model,
    devices: Devices,
    sound: Sound | None = None,
    listener: Listener = MICROPHONE,
    yaw: np.ndarray | None = None,
) -> Generator[np.ndarray, None, None]:
    """The responses [C, T] from each source on a path to its own listener."""
    pairs = Pairs(*devices.aimed)
    # One piece at a time: a second would hold hundreds of MB, and the caller works meanwhile.
    count, step = len(pairs.sources), responses_at_once(model, listener)
    yaw = np.zeros(count) if yaw is None else yaw
    most = np.clip(_ALONG // listener.harmonics, 64, 512)

    def batches() -> Iterator[np.ndarray]:
        for stretch in np.array_split(np.arange(count), -(-count // most)):
            parts = spectra_along(model, pairs.take(stretch), listener, step)
            for start, spectra in zip(range(0, len(stretch), step), parts, strict=True):
                some = stretch[start : start + step]
                yield _heard(model, devices.take(some, some), spectra, sound, listener, yaw[some])

    for batch in one_ahead(batches()):
        yield from batch
