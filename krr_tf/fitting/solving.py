"""Solve one node: every frame that holds sound, on every measured pair."""

import numpy as np

from krr_tf.fitting.estimator import (
    Bins,
    Estimator,
    estimator_of,
    frame_posterior,
    frame_variances,
    frames_of,
    sound_values,
)
from krr_tf.fitting.problem import Site
from krr_tf.measurements.frames import Node, from_frames
from krr_tf.model.nearness import exponent
from krr_tf.model.record import Powers, Solution
from krr_tf.posterior.node import estimate, variance_in_regions
from krr_tf.posterior.probes import Probes
from krr_tf.runtime import on_device
from krr_tf.solvers.systems import TINY


def solve_node(
    estimator: Estimator, band: int, bins: Bins, power: float, probes: Probes | None
) -> Solution:
    """`power` is the mean square of the measurements. With `probes`, the variance is found too."""
    solution = _solved(estimator, band, bins, power, probes)
    if (stand_in := estimator.band.stand_in) is None:
        return solution
    direct = "fitted" if estimator.fits_direct else "none"
    plain = estimator_of(estimator.site, direct, stand_in, estimator.device)
    claimed = _solved(plain, band, bins, power, probes)
    powers = claimed.powers._replace(signal=claimed.powers.signal * plain.power / estimator.power)
    return solution._replace(powers=powers, variance=claimed.variance)


def _solved(
    estimator: Estimator, band: int, bins: Bins, power: float, probes: Probes | None
) -> Solution:
    site, frames = estimator.site, frames_of(estimator.site, bins)
    with on_device(estimator.device):
        kept, posterior = frame_posterior(estimator, frames)
        values = sound_values(frames, kept)
        found = estimate(posterior, values)
        signal, white, rough = frame_variances(estimator, frames, kept, posterior, found)
        variance = None
        if probes is not None:
            missed, passed = variance_in_regions(posterior, probes)
            variance = np.stack([signal @ missed.clip(0), white @ passed])

    levels, framed = frames.levels, site.ends is not None
    # All that is not sound: the steady noise of every frame, or the residual of a single one.
    background = max(mean_power(bins.node, bins.values) - levels.sound.sum(), 0)
    spectra = from_frames(bins.node, found.reverberant, kept)
    by_bin = np.sum(np.abs(spectra) ** 2, (1, 2)) / bins.node.shares**2
    mean = bins.node.window**2 @ by_bin
    scale = signal @ posterior.powers / estimator.power
    powers = Powers(
        total=power,
        background=float(background if framed else white.sum()),
        signal=float(scale),
        white=float(white.sum()),
        noise=float(levels.noise.sum()) if framed else np.nan,
        rough=float(rough.sum()),
        profile=by_bin / mean if mean else np.ones(len(by_bin)),
        nearness=tuple(
            exponent(site.layout, frames.measured, x) for x in (found.reverberant, values)
        ),
        zones=_zone_levels(site, values, frames.measured),
    )
    support = posterior.support()
    if site.pairs is not None:
        support = site.pairs[0][support[0]], site.pairs[1][support[1]]
    return Solution(
        band=band,
        frames=kept,
        direct=found.direct,
        weights=_stored(found.weights(), power) if site.ends else found.weights(),
        support=support,
        missing=np.flatnonzero(~frames.measured),
        solver=found.method,
        converged=found.converged and (variance is None or bool(np.isfinite(variance).all())),
        reg=estimator.band.reg + (powers.noise / scale if framed and scale else 0),
        powers=powers,
        variance=variance,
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


def mean_power(node: Node, values: np.ndarray) -> float:
    """Of a node's bins `values` [n, L, M], which is the summed power of its frames."""
    return float(node.window**2 @ np.nanmean(np.abs(values) ** 2, (1, 2)))
