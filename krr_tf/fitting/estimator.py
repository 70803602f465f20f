"""The estimator that is delivered: from the bins of some subbands to the posterior of their frames.

Solving and judging both go through here, so what is judged is what is delivered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.fitting.problem import Site
from krr_tf.kernels.channels import Both, channels_at
from krr_tf.kernels.reciprocity import Tabulated, tabulated
from krr_tf.kernels.uniform import diffuse_between
from krr_tf.measurements.channel_noise import channel_scales
from krr_tf.measurements.ends import exposure_of
from krr_tf.measurements.frames import Subband, to_frames
from krr_tf.measurements.noise import Levels, frame_levels
from krr_tf.model.record import Band, Early
from krr_tf.posterior.answers import Posterior, posteriors
from krr_tf.posterior.prior import Prior
from krr_tf.posterior.probes import Probes
from krr_tf.runtime import end_to_end, graph
from krr_tf.solvers.gaussian import Folds

# About this share of a frame is no wave field of its own subband, as it spans the frequencies up to
# the next. A pattern would be learned from that, and ever more slowly the smaller lambda is.
_LEAKAGE = 1e-3
_LIKE = 5.0  # lambdas within this ratio share one, which costs under 0.1 dB
_diffuse = graph(diffuse_between)


class Bins(NamedTuple):
    """The measurements of one subband, less a direct path whose gain is known."""

    subband: Subband
    frequency: float  # Hz
    values: np.ndarray  # [n, L, M], NaN where not measured


class Frames(NamedTuple):
    """The same in time."""

    subband: Subband
    wavenumber: float
    values: np.ndarray  # [T, L, M], 0 where not measured
    measured: np.ndarray  # [L, M]
    levels: Levels
    channels: Both  # a batch of one
    scales: np.ndarray | None  # [M], by which the receivers' channels and `values` are multiplied


def frames_of(site: Site, bins: Bins) -> Frames:
    k, measured = wavenumber_of(bins.frequency, site.sound_speed), ~np.isnan(bins.values).any(0)
    values = to_frames(bins.subband, np.where(measured, bins.values, 0))
    exposure = exposure_of(site.ends, bins.subband, bins.frequency)
    scales, batch = None, np.array([k])
    if polar := site.polars.receivers:
        values *= (scales := channel_scales(values, measured, polar, k, exposure))
    channels = channels_at(site.layout, site.polars, batch, 1.0 if scales is None else scales)
    correlations = [x and _diffuse(batch, x, x)[0] for x in channels]
    levels = frame_levels(values, measured, site.layout, k, exposure, correlations)
    return Frames(bins.subband, k, values, measured, levels, channels, scales)


class Estimator(NamedTuple):
    """All that has been learned for some subbands."""

    site: Site
    band: Band
    early: Early | None = None

    @property
    def directivity(self) -> float | None:
        return self.band.directivity if self.site.direct == "fitted" else None


class Solved(NamedTuple):
    """The T' frames of a subband that hold sound. Each has the covariance `signal` K + `white` I +
    `misfit` R."""

    kept: np.ndarray  # [T'], their numbers, early ones first
    values: np.ndarray  # [T', L, M]; 0 in an early one without sound
    posterior: Posterior
    power: float  # of the band's kernel at a pair
    signal: np.ndarray
    white: np.ndarray
    misfit: np.ndarray


def prior_of(kernel: Tabulated, site: Site, subbands: Sequence[Frames]) -> Prior:
    k, measured = (
        np.array(x) for x in zip(*((x.wavenumber, x.measured) for x in subbands), strict=True)
    )
    return Prior(kernel, k, site.layout, measured, None, end_to_end(x.channels for x in subbands))


def solved(
    estimator: Estimator,
    subbands: Sequence[Frames],
    folds: tuple[Folds, ...] | None = None,
    probes: Probes | None = None,
) -> list[Solved]:
    """For `subbands` of rising frequency. With `folds`, an estimator that has patterns is tried on
    the early frames alone."""
    site, band, early = estimator
    kernel, first = tabulated(band.kernel), early.frames if early else np.zeros(0, int)
    kept, regs = [], []
    for frames in subbands:
        rest = np.setdiff1d(np.flatnonzero(frames.levels.sound * (not (folds and early))), first)
        rest = rest if len(first) + len(rest) else np.zeros(1, int)  # silence is one empty frame
        own = early_reg(kernel, band.reg, frames, first) * (1 + early.noise) if early else []
        kept.append(np.r_[first, rest])
        regs.append(np.r_[own, shared_regs(band.reg, noise_ratios(kernel, frames)[rest])])
    values = [
        x.values[y] * (x.levels.sound[y, None, None] > 0)
        for x, y in zip(subbands, kept, strict=True)
    ]
    prior = prior_of(kernel, site, subbands)._replace(patterns=early and early.kernel)
    found = posteriors(prior, estimator.directivity, regs, values, folds, probes)
    return [
        Solved(
            own, y, posterior, kernel.power, *_variances(estimator, kernel, frames, own, posterior)
        )
        for frames, own, y, posterior in zip(subbands, kept, values, found, strict=True)
    ]


def noise_ratios(kernel: Tabulated, frames: Frames) -> np.ndarray:
    """[T]: each frame's noise, over the scale of the kernel that gives its sound."""
    levels, pairs = frames.levels, frames.measured.size
    if not levels.noise.any():
        return np.zeros(len(levels.sound))
    # Beyond the number of pairs, a larger lambda changes nothing: the estimate is 0 already.
    ratios = np.full(len(levels.sound), float(pairs))
    np.divide(kernel.power * levels.white, levels.sound, ratios, where=levels.sound > 0)
    return np.minimum(ratios, pairs)


def shared_regs(reg: float, ratios: np.ndarray) -> np.ndarray:
    """Each frame's lambda [T]: the band's `reg` plus its `noise_ratios` [T], pooled where alike."""
    own, regs = reg + ratios, np.zeros(len(ratios))
    while not regs.all():
        alike = (regs == 0) & (own <= _LIKE * own[regs == 0].min())
        regs[alike] = reg + _pooled(ratios[alike])
    return regs


def early_reg(kernel: Tabulated, reg: float, frames: Frames, early: np.ndarray) -> float:
    """The one lambda of the frames numbered `early`, to which each pattern adds its own."""
    return max(reg, _LEAKAGE) + _pooled(noise_ratios(kernel, frames)[early])


def _pooled(ratios: np.ndarray) -> float:
    """The noise of some frames over their sound, from the `ratios` of each."""
    return float(1 / np.mean(1 / ratios)) if ratios.all() else 0.0


def _variances(
    estimator: Estimator, kernel: Tabulated, frames: Frames, kept: np.ndarray, posterior: Posterior
) -> tuple[np.ndarray, ...]:
    """The field has the power that the direct path and the noise leave of the measurements."""
    (signal, white, misfit), levels, count = (
        estimator.band.variances,
        frames.levels,
        frames.measured.sum(),
    )
    # A fitted direct path may overshoot, where the arrays can hardly tell it from the rest.
    left = np.minimum(posterior.reverberant / count / levels.total[kept].clip(1e-300), 1)
    reverberant, noise = levels.sound[kept] * left, levels.white[kept] * levels.noise.any()
    scale = reverberant / (kernel.power * signal + white + misfit)
    if not levels.noise.any():  # only its residual shows the noise of a transfer function
        scale = posterior.energy.clip(0) / max(count - (estimator.directivity is not None), 1)
    field = (reverberant - scale * (white + misfit)).clip(0) / posterior.powers
    return field, noise + scale * white, scale * misfit
