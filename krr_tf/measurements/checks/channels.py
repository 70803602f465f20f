"""Pairs that are missing, dead or clipped, and positions that repeat."""

import numpy as np

from krr_tf.acoustics.groups import repeats
from krr_tf.measurements.checks.onsets import Survey
from krr_tf.measurements.wording import listed


def dead_responses(features: Survey) -> np.ndarray:
    """The pairs [L, M] that are constant, or noise that peaks far below the other pairs."""
    alive = features.peak > 1e-12 * features.ceiling
    if alive.any():
        typical = np.quantile(features.peak[alive], 0.75)
        alive &= features.peak > typical * np.where(features.featureless, 1 / 3, 1e-4)
    return ~alive & ~features.missing


def dead_spectra(atf: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The pairs [L, M] of `atf` [F, L, M] that are constant, or in a channel far below the rest."""
    level, varies = np.zeros(missing.shape), np.full(missing.shape, len(atf) < 3)
    for plane in atf:
        power = np.nan_to_num(plane.real**2 + plane.imag**2)
        if power.any():
            # The median would do, but not where half the channels are dead.
            level += power / np.quantile(power[power > 0][:: 1 + power.size // 512], 0.75)
        varies |= plane != atf[0]
    dead = (level == 0) | ~varies
    counted = ~(missing | dead)
    # At a few frequencies a sound channel can lie near a node.
    threshold = 1e-3 if len(atf) >= 4 else 1e-5
    for axis in (0, 1):
        counts = counted.sum(axis=axis, keepdims=True)
        means = (level * counted).sum(axis=axis, keepdims=True) / np.maximum(counts, 1)
        if counts.any():
            faint = means < threshold * np.quantile(means[counts > 0], 0.75)
            dead |= faint & (counts * len(atf) >= 4)
    return dead & ~missing


def gap_notes(missing: np.ndarray, dead: np.ndarray) -> list[str]:
    """What is left out of a fit, by whole channels where it can be."""
    notes = []
    for lost, other, reason in (
        (missing, np.zeros_like(missing), "Not measured"),
        (dead, missing, "Dead (silent, constant or only faint noise)"),
    ):
        if not lost.any():
            continue
        whole = [(lost | other).all(axis=axis) & lost.any(axis=axis) for axis in (1, 0)]
        places = [
            listed(role, np.flatnonzero(channels))
            for role, channels in zip(("source", "receiver"), whole, strict=True)
            if channels.any()
        ]
        single = np.argwhere(lost & ~whole[0][:, None] & ~whole[1])
        if len(single):
            more = f" and {len(single) - 1} more" if len(single) > 1 else ""
            places.append(f"source {single[0, 0]} to receiver {single[0, 1]}{more}")
        notes.append(f"{reason}: {lost.sum()} of {lost.size} pairs ({'; '.join(places)}).")
    return notes


def repeat_notes(role: str, positions: np.ndarray) -> list[str]:
    """A note on the sources or receivers that stand where an earlier one does, if any do."""
    first = repeats(positions)
    again = np.flatnonzero(first != np.arange(len(positions)))
    if len(again) == 0:
        return []
    originals = listed(role, np.unique(first[again]))
    return [f"Repeated positions: {listed(role, again)}, at the same place as {originals}."]


def clipping_warnings(
    features: Survey, measured: np.ndarray, full_scale: float | None
) -> list[str]:
    """A warning if the largest value in the data is reached more often than chance allows."""
    top = features.ceiling[measured].max(initial=0)
    touching = measured & (features.ceiling >= top * (1 - 1e-4))
    counts = features.at_ceiling[touching]
    if full_scale is not None and top < 0.01 * full_scale:
        return []  # so few steps are in use that equal samples are common
    # Normalising puts one sample at the top in each file, which holds a source or a pair.
    # Symmetry does so in several pairs, but not at full scale.
    at_full_scale = full_scale is not None and abs(top / full_scale - 1) < 1e-3
    flat_tops = np.any(counts >= 3) or np.sum(counts >= 2) >= (1 if at_full_scale else 3)
    many_peaks = (
        at_full_scale and touching.sum(axis=1).max() > 1 and touching.sum() < measured.sum()
    )
    if not (flat_tops or many_peaks):
        return []
    source, receiver = np.argwhere(touching)[counts.argmax()]
    return [
        f"the responses seem clipped: {counts.sum()} samples in {len(counts)} of {measured.size} "
        f"pairs sit at the largest level, {top:.4g}; the worst is source {source} to receiver "
        f"{receiver}. Measure or export them again with less gain, or as floating point."
    ]
