"""Transfer functions and impulse responses at any positions."""

from collections.abc import Iterator
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from krr_tf import memory
from krr_tf.acoustics.free_field import refuse_coincident
from krr_tf.acoustics.geometry import Grid, Pairs, offsets_of
from krr_tf.errors import KrrError
from krr_tf.fullband.synthesis import Sound
from krr_tf.measurements.frequencies import find_frequencies
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.model.deviation import standard_deviation
from krr_tf.model.devices import Devices, devices_at, typical_devices
from krr_tf.model.fields import PAIRS_AT_ONCE, passband_of, spectra_on, timing_of
from krr_tf.model.full_band import sound_of
from krr_tf.model.graph import impulse_responses
from krr_tf.model.outside import warn_outside
from krr_tf.model.record import Model
from krr_tf.runtime import on_device

_SAMPLES = 2**19  # of responses at a time: more would leave the cache


@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = ...,
    rir: Literal[False] = ...,
    std: bool = ...,
    typical: bool = ...,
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
    device: str = ...,
) -> ImpulseResponses: ...
@overload
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = ...,
    rir: bool,
    full_band: bool = ...,
    seed: int = ...,
    std: bool = ...,
    typical: bool = ...,
    device: str = ...,
) -> Data: ...
def predict(
    model: Model,
    sources: ArrayLike,
    receivers: ArrayLike,
    *,
    frequencies: ArrayLike | None = None,
    rir: bool = False,
    full_band: bool = False,
    seed: int = 0,
    std: bool = False,
    typical: bool = False,
    device: str = "auto",
) -> Data:
    """Predict between each of `sources` [L, 3] and each of `receivers` [M, 3], in metres.

    The result holds `atf` [F, L, M], at all of the model's frequencies or at those given, and with
    `std` the root of each value's expected squared error. With `rir` it holds `rir` [L, M, T]
    instead, at the sample rate, length and timing of the responses that were fitted.
    With `full_band` they reach the Nyquist frequency: above the model's limit they hold the paths
    that stand clear, and noise with the measured energy, which `seed` draws.

    A position given as it was measured means that loudspeaker or microphone, with the gain, delay
    and polarity that calibration found in it. Any other means a typical one, as all do with
    `typical`.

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
    >>> result = krr_tf.predict(model, sources, receivers, frequencies=[125, 250], std=True)
    >>> result.atf.shape, result.std.shape  # frequencies, sources, receivers
    ((2, 1, 2), (2, 1, 2))
    """
    grid = checked_grid(model, sources, receivers)
    if rir and (std or frequencies is not None):
        raise KrrError("--std and --frequencies are for transfer functions, not for --rir.")
    if full_band and not rir:
        raise KrrError("--full-band is for impulse responses. Pass --rir too.")
    sound = sound_of(model, seed) if full_band else None
    indices = np.arange(len(model.frequencies))
    if frequencies is not None:
        indices = find_frequencies(frequencies, model.frequencies, "The model")
    pairs, samples = len(grid.sources) * len(grid.receivers), timing_of(model).length if rir else 0
    memory.require(
        pairs * (len(indices) * (16 + 8 * std) + 8 * samples + 64),
        f"Predicting {len(grid.sources)} x {len(grid.receivers)} pairs",
        "Predict fewer positions, or fewer --frequencies, at a time.",
    )
    with on_device(device):
        devices = typical_devices(*grid) if typical else devices_at(model, grid)
        if rir:
            rate = timing_of(model).sample_rate
            return ImpulseResponses(
                *grid, rate, responses(model, devices, sound), model.sound_speed
            )
        atf, deviation = spectra(model, devices, indices), None
        if std:
            deviation = standard_deviation(model, devices.grid, indices, device)
            devices.apply(deviation, model.frequencies[indices])
    return TransferFunctions(*grid, model.frequencies[indices], atf, model.sound_speed, deviation)


def checked_grid(model: Model, sources: ArrayLike, receivers: ArrayLike) -> Grid:
    """Positions at which `model` can be evaluated, with a warning for those far from its data."""
    grid = Grid(_positions(sources, "sources"), _positions(receivers, "receivers"))
    if model.settings.direct != "none":
        refuse_coincident(*grid, "The positions to predict")
    warn_outside(model, grid)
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
    result = spectra_on(model, devices.grid, indices)
    devices.apply(result, model.frequencies[indices])
    return result


def to_responses(model: Model, atf: np.ndarray) -> np.ndarray:
    """Responses [..., T] from spectra [F, ...] at the model's frequencies."""
    nowhere = np.zeros((atf[0].size, 3))
    rir = responses_of(model, typical_devices(nowhere, nowhere), atf.reshape(len(atf), -1), None)
    return rir.reshape(*atf.shape[1:], -1)


def responses_of(model: Model, pairs: Devices, atf: np.ndarray, sound: Sound | None) -> np.ndarray:
    """Responses [n, T] of n `pairs` of devices, in whose places typical ones have `atf` [F, n]."""
    passband, length = passband_of(model), timing_of(model).length
    result, step = np.empty((atf.shape[1], length)), max(_SAMPLES // length, 1)
    for some in (slice(x, x + step) for x in range(0, len(result), step)):
        spectra = atf[:, some].T.astype(complex)
        result[some] = impulse_responses(passband, sound, pairs.take(some, some), spectra)
    return result


def responses(model: Model, devices: Devices, sound: Sound | None = None) -> np.ndarray:
    """Impulse responses [L, M, T] on a grid, over the full band if there is a `sound`."""
    atf = spectra_on(model, devices.grid, np.arange(len(model.frequencies)))
    rir = responses_of(model, devices.all_pairs(), atf.reshape(len(atf), -1), sound)
    return rir.reshape(*atf.shape[1:], -1)


def responses_at_pairs(
    model: Model, pairs: Pairs, sound: Sound | None = None
) -> Iterator[np.ndarray]:
    """The impulse response [T] from each typical source on a path to its own typical receiver."""
    if model.settings.direct != "none" and np.linalg.norm(offsets_of(pairs), axis=2).min() < 1e-6:
        raise KrrError(
            "The path takes the source through the receiver, where the sound is infinite."
        )
    for start in range(0, len(pairs.sources), PAIRS_AT_ONCE):
        run = pairs.take(slice(start, start + PAIRS_AT_ONCE))
        atf = spectra_on(model, run, np.arange(len(model.frequencies)))[..., 0]
        # Whole responses are far longer than their fitted band, so fewer are held at a time.
        for some in (slice(x, x + 64) for x in range(0, atf.shape[1], 64)):
            yield from responses_of(model, typical_devices(*run.take(some)), atf[:, some], sound)
