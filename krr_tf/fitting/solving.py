"""Solve a batch of subbands: every frame that holds sound, on every measured pair."""

from collections.abc import Sequence

import numpy as np

from krr_tf.fitting.estimator import Bins, Estimator, Frames, Solved, frames_of, solved
from krr_tf.fitting.problem import Site
from krr_tf.measurements.frames import Subband, from_frames
from krr_tf.model.nearness import exponent
from krr_tf.model.record import Powers, Solution
from krr_tf.posterior.probes import Probes
from krr_tf.runtime import TINY


def solve(
    estimator: Estimator,
    band: int,
    bins: Sequence[Bins],
    totals: Sequence[float | None],
    probes: Probes | None,
) -> tuple[Solution, ...]:
    """`totals` are the mean squares of measurements that held more than `bins` do.

    With `probes`, the variance is found too.
    """
    subbands = [frames_of(estimator.site, x) for x in bins]

    def solutions(own: Estimator) -> list[tuple[Solution, float]]:
        each = zip(subbands, solved(own, subbands, probes=probes), totals, strict=True)
        return [(_solution(own, band, *x), x[1].power) for x in each]

    found = solutions(estimator)
    if (stand_in := estimator.band.stand_in) is None:
        return tuple(solution for solution, _ in found)
    return tuple(
        own._replace(
            powers=claimed.powers._replace(signal=claimed.powers.signal * plain / power),
            variance=claimed.variance,
        )
        for (own, power), (claimed, plain) in zip(
            found, solutions(Estimator(estimator.site, stand_in)), strict=True
        )
    )


def _solution(
    estimator: Estimator, band: int, frames: Frames, found: Solved, total: float | None
) -> Solution:
    (site, learned, _), (subband, _, _, measured, levels, *_) = estimator, frames
    kept, values, posterior, power, signal, white, misfit = found
    assert posterior.estimate
    direct, weights, reverberant, converged = posterior.estimate
    spectra, framed = from_frames(subband, reverberant, kept), site.ends is not None
    by_bin = np.sum(np.abs(spectra) ** 2, (1, 2)) / subband.shares**2
    mean, scale = subband.window**2 @ by_bin, signal @ posterior.powers / power
    total = float(levels.total.sum()) if total is None else total
    powers = Powers(
        total=total,
        # All that is not sound: the steady noise of every frame, or the residual of a single one.
        background=float(
            max(levels.total.sum() - levels.sound.sum(), 0) if framed else white.sum()
        ),
        signal=float(scale),
        white=float(white.sum()),
        noise=float(levels.noise.sum()) if framed else np.nan,
        misfit=float(misfit.sum()),
        profile=by_bin / mean if mean else np.ones(len(by_bin)),
        nearness=tuple(exponent(site.layout, measured, x) for x in (reverberant, values)),
        zones=_zone_levels(site, values, measured),
    )
    sources, receivers = posterior.support
    missed, passed = posterior.variance or (None, None)
    return Solution(
        band=band,
        frames=kept,
        direct=direct,
        weights=_stored(weights, total) if framed else weights,
        support=(site.pairs[0][sources], site.pairs[1][receivers])
        if site.pairs
        else (sources, receivers),
        missing=np.flatnonzero(~measured),
        solver=posterior.method,
        converged=bool(converged.all()),
        reg=learned.reg + (powers.noise / scale if framed and scale else 0),
        powers=powers,
        variance=None if missed is None else np.stack([signal @ missed.clip(0), white @ passed]),
        scales=frames.scales,
    )


def _stored(weights: np.ndarray, power: float) -> np.ndarray:
    """In single precision, if the field of their rounding lies 100 dB below this `power`."""
    rounding = np.finfo(np.float32).eps ** 2 / 12 * np.sum(np.abs(weights) ** 2)
    within = 1e-30 < power < 1e30 and rounding < 1e-10 * power
    return weights.astype(np.complex64) if within else weights


def _zone_levels(site: Site, values: np.ndarray, measured: np.ndarray) -> tuple[float, ...]:
    """The power of the frames `values` [T, L, M] in each of several zones, over its mean."""
    if len(site.zones) < 2:
        return ()
    powers = np.sum(np.abs(values) ** 2, 0)[measured] + TINY
    receivers = (
        np.arange(len(site.grid.receivers)) if site.pairs is None else site.pairs[1][:, None]
    )
    inside = [np.isin(np.broadcast_to(receivers, measured.shape)[measured], x) for x in site.zones]
    return tuple(float(powers @ x / max(x.sum(), 1) / powers.mean()) for x in inside)


def mean_power(subband: Subband, values: np.ndarray) -> float:
    """Of a subband's bins `values` [n, L, M], which is the summed power of its frames."""
    return float(subband.window**2 @ np.nanmean(np.abs(values) ** 2, (1, 2)))
