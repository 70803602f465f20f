"""Measurements and predictions on a grid of L sources by M receivers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class ResponseArray(Protocol):
    """Responses [L, M, T] that may still be on disk. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, sources: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class TransferFunctions:
    """Transfer functions with the sign of the FFT. NaN marks a pair that was not measured."""

    sources: np.ndarray  # [L, 3], m
    receivers: np.ndarray  # [M, 3], m
    frequencies: np.ndarray  # [F], Hz
    atf: np.ndarray  # [F, L, M], complex
    sound_speed: float | None = None  # m/s
    std: np.ndarray | None = None  # [F, L, M], root of the expected squared error
    origin: str = "the data"  # what messages call it: usually its path
    notes: tuple[str, ...] = ()  # what the reader found worth telling


@dataclass(frozen=True, eq=False)
class ImpulseResponses:
    """Impulse responses. NaN marks a pair that was not measured."""

    sources: np.ndarray  # [L, 3], m
    receivers: np.ndarray  # [M, 3], m
    sample_rate: float  # Hz
    rir: ResponseArray  # [L, M, T]; `rir[:]` reads all of it
    sound_speed: float | None = None  # m/s
    origin: str = "the data"
    notes: tuple[str, ...] = ()


Data = TransferFunctions | ImpulseResponses
