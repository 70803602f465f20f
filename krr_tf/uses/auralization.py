"""A dry signal as it would sound in the room."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import Pairs
from krr_tf.errors import KrrError
from krr_tf.model.devices import typical_devices
from krr_tf.model.fields import timing_of
from krr_tf.model.full_band import sound_of
from krr_tf.model.prediction import checked_grid, responses, responses_at_pairs
from krr_tf.model.record import Model
from krr_tf.runtime import on_device
from krr_tf.settings import check_positive
from krr_tf.uses.convolution import render

_FOLLOWED = 8000.0  # Hz, up to which a moving end's full band is followed wave by wave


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
    device: str = "auto",
) -> np.ndarray:
    """The signal [T'] at `receiver` when `dry` [T] is played at `source`, with the room's tail.

    `source` and `receiver` are each a position [3] or a path [n, 3]. A path's points are reached
    at its times [n], in seconds, or else at a steady speed over the length of `dry`.
    The result has `sample_rate` and the level of the measurements, as a typical loudspeaker and
    microphone would give it. With `full_band` the responses are those of `predict` with this
    `seed`, if the model has them. Otherwise they hold only the fitted band.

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
    """
    timing, signal = timing_of(model), np.asarray(dry, float)
    check_positive("sample-rate", sample_rate)
    if signal.ndim != 1 or not signal.size or not np.isfinite(signal).all():
        raise KrrError("The dry signal must be one channel of finite samples.")
    grid = checked_grid(model, source, receiver)
    duration = len(signal) / sample_rate
    clocks = [
        _clock(*path, duration) for path in zip(grid, (source_times, receiver_times), strict=True)
    ]
    speed = sum(
        np.max(np.linalg.norm(np.diff(path, axis=0), axis=1) / np.diff(clock), initial=0)
        for path, clock in zip(grid, clocks, strict=True)
    )

    sound = sound_of(model, seed) if full_band and model.full_band else None
    top = max(model.frequencies[-1], min(_FOLLOWED, timing.sample_rate / 2) if sound else 0)

    def responses_at(times: np.ndarray) -> Iterable[np.ndarray]:
        if not speed:
            return responses(model, typical_devices(*grid.take([0], [0])), sound)
        places = (
            np.stack([np.interp(times, clock, x) for x in path.T], 1)
            for path, clock in zip(grid, clocks, strict=True)
        )
        return (x[None] for x in responses_at_pairs(model, Pairs(*places), sound))

    # Neighbouring responses a sixteenth of a wavelength apart fade into each other without a notch.
    hop = np.clip(model.sound_speed / top / 16 / max(speed, 1e-9), 0.002, 0.05)
    with on_device(device):
        return render(signal, sample_rate, responses_at, timing.sample_rate, speed > 0, hop)[:, 0]


def _clock(path: np.ndarray, times: ArrayLike | None, duration: float) -> np.ndarray:
    """When [n] each point of `path` [n, 3] is reached."""
    if times is None:
        travelled = np.cumsum([0, *np.linalg.norm(np.diff(path, axis=0), axis=1) + 1e-12])
        return duration * travelled / (travelled[-1] or 1)
    clock = np.atleast_1d(np.asarray(times, float))
    if clock.shape != (len(path),) or not np.isfinite(clock).all() or np.any(np.diff(clock) <= 0):
        raise KrrError(
            f"A path of {len(path)} positions needs as many times, each later than the last."
        )
    return clock
