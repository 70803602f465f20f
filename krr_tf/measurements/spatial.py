"""The record of responses that have a direction."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class SpatialResponses:
    """What `predict` gives with `ambisonics` or `binaural`. `write_data` takes it.

    The channels are AmbiX (ACN order, SN3D), or the left and the right ear:

    >>> import numpy as np
    >>> import krr_tf
    >>> rir = np.zeros((1, 1, 2, 480))  # sources, listeners, channels, samples
    >>> places = np.array([[0.0, 1.0, 0.0]]), np.zeros((1, 3))
    >>> krr_tf.SpatialResponses(*places, 48000, rir, sound_speed=343, yaw=np.zeros(1)).binaural
    True
    """

    sources: np.ndarray  # [L, 3], m
    receivers: np.ndarray  # [M, 3], m, where the listeners stand
    sample_rate: float  # Hz
    rir: np.ndarray  # [L, M, channels, T]
    sound_speed: float  # m/s
    yaw: np.ndarray  # [M], degrees anticlockwise from +x, seen from above

    @property
    def binaural(self) -> bool:
        return self.rir.shape[2] == 2
