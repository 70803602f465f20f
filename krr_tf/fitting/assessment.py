"""What one node's solve shows of its error, from which `uncertainty.figures` makes the figures."""

import numpy as np

from krr_tf.acoustics.free_field import direct_field, wavenumber_of
from krr_tf.acoustics.geometry import Grid, offsets_of
from krr_tf.fitting.examples import patch_of
from krr_tf.fitting.stationary import Shared, Stationary, stationary_system
from krr_tf.kernels.reciprocity import field
from krr_tf.model.record import Solution
from krr_tf.model.uncertainty import regional
from krr_tf.model.uncertainty.left_out import left_out
from krr_tf.solvers.choice import fits_densely
from krr_tf.solvers.systems import TINY

_FIELD = (0.5, 2.0)  # the least of the power that nothing else explains, and the most of all power


def with_plausible_field(
    solution: Solution, shared: Shared, wavenumber: float, power: float
) -> Solution:
    """With variances that add up to about the `power` of what the direct path leaves.

    They come from moments that weigh what the kernel cannot explain, over a whole band. Where that
    is much, as with microphones that differ, it hides the field or passes for one.
    """
    pair = Grid(*(side[:1] for side in shared.site.layout))
    prior = field(shared.table, wavenumber, pair, pair, np.ones((1, 1, 1), complex)).real.item()
    floor = min(solution.floor, power)
    least, most = _FIELD[0] * (power - solution.noise - floor), _FIELD[1] * solution.power
    signal = max(solution.signal, least / prior)
    if np.isfinite(solution.steady):  # a few frames may be quiet by chance
        signal = min(signal, most / prior)
    return solution._replace(signal=signal, floor=floor, prior=prior)


def in_regions(
    solution: Solution,
    shared: Shared,
    frequency: float,
    system: Stationary,
    frames: np.ndarray,
    probes: regional.Probes,
) -> np.ndarray:
    """`Solution.probed`. `frames` are the measurements of those that it holds."""
    site, k = shared.site, wavenumber_of(frequency, shared.site.sound_speed)
    parts = regional.probe(shared.table, k, site.layout, shared.band.reg, system.solver, probes)
    # One sum of the frames shows how much louder the regions are than the measured positions.
    mix = np.exp(1j * np.arange(len(frames)) ** 2)
    mix *= np.linalg.norm(frames) / (np.linalg.norm(np.tensordot(mix, frames, 1)) + TINY)
    weights, gain, quadrupole = (
        np.tensordot(mix, x, 1) for x in (solution.weights, solution.gain, solution.quadrupole)
    )
    support = site.grid.take(*solution.support)
    inside = field(shared.table, k, probes.grid, support, weights[None])[0]
    if shared.direct == "free-field":
        gain = np.exp(-2j * np.pi * frequency * site.latency)
    if shared.direct != "none":
        inside = inside + direct_field(k, offsets_of(probes.grid), gain, quadrupole)
    return np.c_[
        parts.signal.clip(0), parts.noise, [np.mean(abs(inside[x]) ** 2) for x in probes.blocks]
    ]


def at_left_out(
    shared: Shared, frequency: float, system: Stationary, frames: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """`Solution.left_out`, for `frames` and their `duals`. A large set gives way to a patch."""
    site, band = shared.site, shared.band
    layout = site.layout
    if site.pairs is None and not fits_densely(*system.measured.shape):
        layout, chosen = patch_of(site, [], frequency)
        k = wavenumber_of(frequency, site.sound_speed)
        patch = shared._replace(site=site._replace(grid=Grid(*layout)))
        system = stationary_system(patch, k, system.measured[chosen], "direct")
        duals = system.solve(np.array([x[chosen] for x in frames]))[1].dual
    root = np.linalg.inv(np.linalg.cholesky(system.precision)).conj()
    directs = np.tensordot(root, system.solved.dual, 1)
    ratio = band.variances.noise / band.variances.signal
    return left_out(system.solver, layout, system.measured, duals, directs, band.reg, ratio)
