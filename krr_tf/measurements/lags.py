"""Delays of a fraction of a sample: finding one, and applying one."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq


def vertex(before: np.ndarray, top: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How many steps after `top` the parabola through three successive values peaks."""
    return (before - after) / 2 / np.minimum(before - 2 * top + after, -1e-30)


def lag_between(late: np.ndarray, early: np.ndarray) -> float:
    """The samples by which `late` [C, T] follows `early`: Newton's steps up their correlation."""
    size = next_fast_len(2 * late.shape[1], real=True)
    cross = np.sum(rfft(late, size) * rfft(early, size).conj(), 0)
    # Between samples the crest of a high band may be another than at them.
    lag = (irfft(cross, 4 * size).argmax() / 4 + size / 2) % size - size / 2
    radians = 2 * np.pi * rfftfreq(size)
    for _ in range(2):
        turned = cross * np.exp(1j * radians * lag)
        lag -= np.clip(turned.imag @ radians / max(turned.real @ radians**2, 1e-300), -0.25, 0.25)
    return float(lag)


def advanced(signals: np.ndarray, start: float, length: int) -> np.ndarray:
    """`length` samples of `signals` [C, T] from the time `start` on, with 0 beyond the ends."""
    whole, spare = round(start), 0 if abs(start - round(start)) < 1e-4 else 256
    first, stop = whole - spare, whole + length + spare
    part = signals[:, max(first, 0) : max(stop, 0)]
    front = min(max(-first, 0), stop - first)
    part = np.pad(part, [(0, 0), (front, stop - first - front - part.shape[1])])
    if not spare:
        return part
    size = next_fast_len(part.shape[1], real=True)
    turn = np.exp(2j * np.pi * rfftfreq(size) * (start - whole))
    return irfft(rfft(part, size) * turn, size)[:, spare : spare + length]
