"""A dry signal as it would sound in the room."""

import warnings
from collections.abc import Generator
from contextlib import closing
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.free_field import COINCIDENT
from krr_tf.acoustics.geometry import Grid, Pairs, along, closest_to_origin
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.model.devices import aimed_along, axes_of, played_at
from krr_tf.model.directions import checked_yaw, listener_of, warn_ambiguous
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.full_band import sound_of
from krr_tf.model.passband import timing_of
from krr_tf.model.prediction import checked_grid, responses_at_pairs
from krr_tf.model.record import Model
from krr_tf.runtime import on_device
from krr_tf.settings import check_positive
from krr_tf.spatial.heads import RADIUS
from krr_tf.system import memory
from krr_tf.system.machine import blas_threads
from krr_tf.training.loudspeaker import HIGHEST_ORDER
from krr_tf.uses.convolution import Stream, convolved, tail_length
from krr_tf.uses.mixing import in_blocks, one_channel
from krr_tf.uses.schedule import Movement, schedule_of

_FOLLOWED = 8000.0  # Hz, up to which a moving end's full band is followed wave by wave
_AT_ONCE = 4096  # points of a path, whose devices are held at a time


def auralize(
    model: Model,
    dry: ArrayLike,
    sample_rate: float,
    source: ArrayLike,
    receiver: ArrayLike,
    *,
    source_times: ArrayLike | None = None,
    receiver_times: ArrayLike | None = None,
    full_band: bool = True,
    seed: int = 0,
    ambisonics: int | None = None,
    binaural: bool = False,
    hrtf: str | PathLike[str] | None = None,
    yaw: ArrayLike = 0.0,
    source_angles: ArrayLike | None = None,
    device: str = "auto",
) -> np.ndarray:
    """The signal [T'] at `receiver` when `dry` [T] is played at `source`, with the room's tail.

    Several channels [T, C] are mixed to their mean or, if they cancel, give way to the strongest.
    `source` and `receiver` are each a position [3] or a path [n, 3]. A path's points are reached
    at its times [n], in seconds, or else at a steady speed over the length of `dry`.
    The result has `sample_rate` and the level of the measurements, as a typical microphone would
    give it. A fixed loudspeaker keeps its own level and delay, and any other is a typical one.
    With `full_band` the responses are those of `predict` with this
    `seed`, if the model has them. Otherwise they hold only the fitted band.

    With `ambisonics` or `binaural`, as in `predict`, the result is [T', channels]. `yaw` is one
    angle in degrees, or one for each point of the receiver's path, which may then be one position.

    One second of a tone, heard by a listener who moves 10 cm meanwhile:

    >>> import numpy as np
    >>> import krr_tf
    >>> train, _ = krr_tf.simulate(
    ...     rir=True, sample_rate=1000, duration=0.064, max_order=2,
    ...     sources=12, receivers=12, test_sources=2, test_receivers=3,
    ... )
    >>> model = krr_tf.fit(train, kernel="uniform", max_frequency=300)
    >>> tone = np.sin(2 * np.pi * 200 * np.arange(1000) / 1000)
    >>> path = [[-0.7, -0.8, -0.5], [-0.6, -0.8, -0.5]]
    >>> heard = krr_tf.auralize(model, tone, 1000, source=[0.6, 0.8, 0.5], receiver=path)
    >>> heard.shape  # the tone, and the tail of a response of 64 samples
    (1063,)
    >>> krr_tf.auralize(model, tone, 1000, [0.6, 0.8, 0.5], path, binaural=True, yaw=[0, 90]).shape
    (1063, 2)
    """
    wet = auralized(
        model,
        one_channel(in_blocks(dry)),
        sample_rate,
        source,
        receiver,
        source_times=source_times,
        receiver_times=receiver_times,
        full_band=full_band,
        seed=seed,
        ambisonics=ambisonics,
        binaural=binaural,
        hrtf=hrtf,
        yaw=yaw,
        source_angles=source_angles,
        device=device,
    )
    length, channels = wet.shape
    memory.require(
        8 * length * channels,
        f"A sound of {length:,} samples in {channels} channel{'s' * (channels > 1)}",
        "Use the command krr-tf auralize, which writes to a file as it goes, or a shorter sound.",
    )
    return wet.whole() if ambisonics is not None or binaural else wet.whole()[:, 0]


def auralized(
    model: Model,
    dry: Stream,
    sample_rate: float,
    source: ArrayLike,
    receiver: ArrayLike,
    *,
    source_times: ArrayLike | None,
    receiver_times: ArrayLike | None,
    full_band: bool,
    seed: int,
    ambisonics: int | None,
    binaural: bool,
    hrtf: str | PathLike[str] | None,
    yaw: ArrayLike,
    source_angles: ArrayLike | None,
    device: str,
) -> Stream:
    """`auralize` from a stream [T] to a stream [T', channels], whose blocks must be closed."""
    timing, (length,) = timing_of(model), dry.shape
    check_positive("sample-rate", sample_rate)
    repeat_doubts(model)
    grid = checked_grid(model, source, receiver, paths=True)
    spatial, duration = ambisonics is not None or binaural, length / sample_rate
    degrees = checked_yaw(yaw, len(grid.receivers) if len(grid.receivers) > 1 else None, spatial)
    paths = grid.sources, np.broadcast_to(grid.receivers, (len(degrees), 3))
    angles = np.radians(_continuous(degrees))
    axes = axes_of(model, source_angles, len(grid.sources))
    axes = np.zeros_like(grid.sources) if axes is None else axes
    with on_device(device):
        sound = sound_of(model, seed) if full_band and model.full_band else None
        listener = listener_of(model, ambisonics, binaural, hrtf)
    warn_ambiguous(model, listener, Grid(*map(along, grid)))

    steps = [np.linalg.norm(np.diff(path, axis=0), axis=1) for path in paths]
    turns, swings = np.abs(np.diff(angles)), np.linalg.norm(np.diff(axes, axis=0), axis=1)
    clocks = (
        _clock(np.where(steps[0] > 0, steps[0], RADIUS * swings), source_times, duration),
        _clock(np.where(steps[1] > 0, steps[1], RADIUS * turns), receiver_times, duration),
    )

    def places_at(times: np.ndarray) -> Pairs:
        ends = zip(paths, clocks, strict=True)
        return Pairs(*(np.stack([np.interp(times, t, x) for x in path.T], 1) for path, t in ends))

    gaps = np.subtract(*places_at(np.union1d(*clocks)))
    if model.settings.direct != "none" and closest_to_origin(gaps) < COINCIDENT:
        raise KrrError(
            "The path takes the source through the receiver, where the sound is infinite."
        )
    top = max(model.frequencies[-1], min(_FOLLOWED, timing.sample_rate / 2) if sound else 0)
    k = 2 * np.pi * top / model.sound_speed
    a_turn = max(listener.order, k * RADIUS * binaural)  # in the highest order, or at an ear
    phases = np.c_[k * paths[0], HIGHEST_ORDER * axes], k * paths[1], a_turn * angles[:, None]
    schedule = schedule_of(list(map(Movement, (*clocks, clocks[1]), phases)), duration)

    def responses() -> Generator[np.ndarray, None, None]:
        for times in np.array_split(schedule.times, len(schedule.times) // _AT_ONCE + 1):
            aims = np.stack([np.interp(times, clocks[0], x) for x in axes.T], 1)
            devices = aimed_along(model, played_at(model, places_at(times)), aims)
            turned = np.interp(times, clocks[1], angles)
            yield from responses_at_pairs(model, devices, sound, listener, turned)

    def blocks() -> Generator[np.ndarray, None, None]:
        # The responses' thread must not outlive an error, nor compete with those of BLAS.
        with on_device(device), blas_threads(1), closing(responses()) as each, closing(dry.blocks):
            yield from convolved(dry.blocks, sample_rate, each, timing.sample_rate, schedule)

    tail = tail_length(timing.length, sample_rate, timing.sample_rate)
    return Stream((length + tail, listener.channels), blocks())


def _continuous(degrees: np.ndarray) -> np.ndarray:
    """A step of less than a whole turn goes the shorter way round, as from 350 to 10."""
    steps = np.diff(degrees)
    steps -= 360 * np.sign(steps) * ((np.abs(steps) > 180) & (np.abs(steps) < 360))
    return np.cumsum([degrees[0], *steps])


def _clock(steps: np.ndarray, times: ArrayLike | None, duration: float) -> np.ndarray:
    """When [n] each point of a path is reached, whose `steps` [n - 1] have these lengths."""
    if times is None:
        travelled = np.cumsum([0, *steps + 1e-12])
        return duration * travelled / (travelled[-1] or 1)
    clock, count = np.atleast_1d(np.asarray(times, float)), len(steps) + 1
    if clock.shape != (count,) or not np.isfinite(clock).all() or np.any(np.diff(clock) <= 0):
        raise KrrError(
            f"A path of {count} positions needs as many times, each later than the last."
        )
    # Walking on while the room still sounds is usual. Twice as long is a mistake of unit or origin.
    if count > 1 and not (-duration < clock[0] < duration and 0 < clock[-1] < 2 * duration):
        warnings.warn(
            f"The path's times run from {clock[0]:g} to {clock[-1]:g} s, but the sound from 0 to "
            f"{duration:.3g} s, so most of the path is not heard. Give seconds from its start.",
            KrrWarning,
            stacklevel=4,
        )
    return clock
