"""The estimator that is delivered: from a node's bins to the posterior of its frames.

Solving and judging both go through here, so what is judged is what is delivered.
"""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.fitting.problem import Site
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import kernel_power, tabulated
from krr_tf.measurements.ends import exposure_of
from krr_tf.measurements.frames import Node, to_frames
from krr_tf.measurements.noise import Levels, frame_levels
from krr_tf.model.record import Band, Early
from krr_tf.posterior.node import Estimate, Posterior, Prior, posterior_of
from krr_tf.runtime import choose_device
from krr_tf.solvers.conjugate_gradients import inner
from krr_tf.solvers.dense import backend_for

# About this share of a frame is no wave field of its own node, as it spans the frequencies up to
# the next. A table would be learned from that, and ever more slowly the smaller lambda is.
_LEAKAGE = 1e-3
_LIKE = 5.0  # lambdas within this ratio share one, which costs under 0.1 dB


class Bins(NamedTuple):
    """The measurements of one node, less a direct path whose gain is known."""

    node: Node
    frequency: float  # Hz
    values: np.ndarray  # [n, L, M], NaN where not measured


class Frames(NamedTuple):
    """The same in time."""

    node: Node
    wavenumber: float
    values: np.ndarray  # [T, L, M], 0 where not measured
    measured: np.ndarray  # [L, M]
    levels: Levels


def frames_of(site: Site, bins: Bins) -> Frames:
    k, measured = wavenumber_of(bins.frequency, site.sound_speed), ~np.isnan(bins.values).any(0)
    values = to_frames(bins.node, np.where(measured, bins.values, 0))
    exposure = exposure_of(site.ends, bins.node, bins.frequency)
    levels = frame_levels(values, measured, site.layout, k, exposure)
    return Frames(bins.node, k, values, measured, levels)


class Estimator(NamedTuple):
    """All that has been learned for some nodes."""

    site: Site
    fits_direct: bool
    band: Band
    kernel: Kernel  # the band's, tabulated
    power: float  # of that kernel at a pair
    device: str
    early: Early | None = None


def estimator_of(site: Site, direct: str, band: Band, device: str) -> Estimator:
    kernel = tabulated(band.kernel)
    return Estimator(site, direct == "fitted", band, kernel, kernel_power(kernel), device)


def prior_of(estimator: Estimator, frames: Frames) -> Prior:
    directivity = estimator.band.directivity if estimator.fits_direct else None
    layout = estimator.site.layout
    return Prior(
        estimator.kernel, estimator.power, frames.wavenumber, layout, frames.measured, directivity
    )


def frame_posterior(estimator: Estimator, frames: Frames) -> tuple[np.ndarray, Posterior]:
    """The numbers [T'] of the frames that hold sound, early ones first, and their posterior."""
    early, prior, reg = estimator.early, prior_of(estimator, frames), estimator.band.reg
    first = early.frames if early else np.zeros(0, int)
    rest = np.setdiff1d(np.flatnonzero(frames.levels.sound), first)
    rest = rest if len(first) + len(rest) else np.zeros(1, int)  # silence is one empty frame
    regs = shared_regs(reg, noise_ratios(prior, frames.levels)[rest])
    if early:
        regs = np.r_[early_reg(prior, reg, frames.levels, first) * (1 + early.noise), regs]
    backend = backend_for(choose_device(estimator.device))
    return np.r_[first, rest], posterior_of(prior, regs, backend, early.kernel if early else None)


def noise_ratios(prior: Prior, levels: Levels) -> np.ndarray:
    """[T]: each frame's noise, over the scale of the kernel that gives its sound."""
    if not levels.noise.any():
        return np.zeros(len(levels.sound))
    # Beyond the number of pairs, a larger lambda changes nothing: the estimate is 0 already.
    ratios = np.full(len(levels.sound), float(prior.measured.size))
    np.divide(prior.power * levels.white, levels.sound, ratios, where=levels.sound > 0)
    return np.minimum(ratios, prior.measured.size)


def shared_regs(reg: float, ratios: np.ndarray) -> np.ndarray:
    """Each frame's lambda [T]: the band's `reg` plus its `noise_ratios` [T], pooled where alike."""
    own, regs = reg + ratios, np.zeros(len(ratios))
    while not regs.all():
        alike = (regs == 0) & (own <= _LIKE * own[regs == 0].min())
        regs[alike] = reg + _pooled(ratios[alike])
    return regs


def early_reg(prior: Prior, reg: float, levels: Levels, early: np.ndarray) -> float:
    """The one lambda of the frames numbered `early`, to which each table adds its own."""
    return max(reg, _LEAKAGE) + _pooled(noise_ratios(prior, levels)[early])


def _pooled(ratios: np.ndarray) -> float:
    """The noise of some frames over their sound, from the `ratios` of each."""
    return float(1 / np.mean(1 / ratios)) if ratios.all() else 0.0


def sound_values(frames: Frames, kept: np.ndarray) -> np.ndarray:
    """The frames `kept` [T'], and 0 in place of one that holds no sound."""
    return frames.values[kept] * (frames.levels.sound[kept, None, None] > 0)


class FrameVariances(NamedTuple):
    """Each frame [T'] has the covariance `signal` K + `white` I + `rough` R."""

    signal: np.ndarray
    white: np.ndarray
    rough: np.ndarray


def frame_variances(
    estimator: Estimator, frames: Frames, kept: np.ndarray, posterior: Posterior, found: Estimate
) -> FrameVariances:
    """The field has the power that the direct path and the noise leave of the measurements."""
    variances, count, values = estimator.band.variances, frames.measured.sum(), frames.values[kept]
    # A fitted direct path may overshoot, where the arrays can hardly tell it from the rest.
    power, rest = (inner(x, x).ravel() / count for x in (values, found.reverberant))
    reverberant = frames.levels.sound[kept] * np.minimum(rest / power.clip(1e-300), 1)
    if frames.levels.noise.any():
        scale = reverberant / (
            estimator.power * variances.signal + variances.noise + variances.floor
        )
        noise = frames.levels.white[kept]
    else:  # only its residual shows the noise of a transfer function
        energy = inner(found.reverberant, found.dual).ravel().clip(0)
        scale, noise = energy / max(count - estimator.fits_direct, 1), np.zeros(1)
    white, rough = scale * variances.noise, scale * variances.floor
    return FrameVariances(
        (reverberant - white - rough).clip(0) / posterior.powers, noise + white, rough
    )
