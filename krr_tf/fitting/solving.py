"""Solve one node with its band's kernel: every frame, on every measured pair."""

from functools import partial
from typing import Any

import numpy as np

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.fitting.assessment import at_left_out, in_regions, with_plausible_field
from krr_tf.fitting.noise import FEWEST_FRAMES, frame_gains, reg_ratios, relief
from krr_tf.fitting.stationary import Shared, Stationary, solve_all, stationary_system
from krr_tf.kernels.reciprocity import gram_operator
from krr_tf.measurements.frames import Node, from_frames, to_frames
from krr_tf.model.record import Early, Place, Solution
from krr_tf.model.uncertainty import regional
from krr_tf.model.uncertainty.nearness import exponent
from krr_tf.runtime import on_device
from krr_tf.solvers.shifted import Inverse, inner, solve_shifted
from krr_tf.training.early import addition, waves_of

_WHITE_VALUES = 3000  # of noise, from which the system's traces are estimated
_ADDED = 0.02  # of the estimate's own error, that an early frame's iteration may add
_STEPS = 4  # towards a frame's own lambda


def solve_node(
    shared: Shared,
    node: Node,
    frequency: float,
    values: np.ndarray,
    power: float,
    early: Early | None,
    probes: regional.Probes | None,
    leave_out: bool,
) -> Solution:
    """`values` [n, L, M] are the node's bins. The error figures come later, from all nodes."""
    site, band = shared.site, shared.band
    k, measured = wavenumber_of(frequency, site.sound_speed), ~np.isnan(values).any(0)
    frames, count = to_frames(node, np.where(measured, values, 0)), measured.sum()
    with on_device(shared.device):
        system = stationary_system(shared, k, measured, "dense" if early else "auto")
        amounts, (dual, weights, converged) = system.solve(frames)
        rest = frames - np.tensordot(amounts, system.directs, 1)
        gains, noise = _frame_gains(system, frames, dual, band.reg)
        kept = np.flatnonzero(gains) if gains.any() else np.zeros(1, int)
        # The sound that is kept gives each bin its y* A y, and so the kernel its scale.
        y, a = (from_frames(node, x[kept] * gains[kept, None, None], kept) for x in (rest, dual))
        energies = np.sum(y.conj() * a, (1, 2)).real.clip(0) / node.shares**2
        energy = float(node.window**2 @ energies)
        scale, support = energy / max(count - bool(len(system.directs)), 1), system.solver.support
        if site.pairs is not None:
            support = site.pairs[0][support[0]], site.pairs[1][support[1]]
        grows = partial(exponent, site.layout, measured)
        solution = Solution(
            band=shared.number,
            **_frames(system, kept, gains, amounts, weights),
            support=support,
            missing=np.flatnonzero(~measured),
            signal=float(scale * band.variances.signal),
            profile=energies / energy if energy else np.ones(len(energies)),
            noise=float(scale * band.variances.noise),
            silenced=float(noise * np.sum(1 - gains**2)),
            floor=float(scale * band.variances.floor),
            power=power,
            solver=system.solver.name,
            converged=converged,
            steady=float(noise * np.sum(gains**2)) if len(frames) >= FEWEST_FRAMES else np.nan,
            nearness=(grows(rest[kept]), grows(frames[kept])),
        )
        held = np.sum(np.abs(rest[kept] * gains[kept, None, None]) ** 2) / count
        solution = with_plausible_field(solution, shared, k, float(held))
        if probes is not None:
            sound, duals = (x[kept] * gains[kept, None, None] for x in (frames, dual))
            solution = solution._replace(
                probed=in_regions(solution, shared, frequency, system, sound, probes),
                left_out=at_left_out(shared, frequency, system, sound, duals)
                if leave_out
                else None,
            )

        # A frame with a kernel of its own leaves the stationary one a part of its values.
        inverse = system.inverse() if early else lambda x: system.solve(x)[1].dual
        late, lefts = np.setdiff1d(kept, early.frames) if early else kept, []
        if shared.learns_reg and noise and energy and len(late) and solution.solver != "iterative":
            # In a frame of noise, the fitted direct path adds to the power.
            powers = np.minimum(inner(rest, rest), inner(frames, frames)).ravel() / count
            ratios = reg_ratios(powers, kept, noise, scale * band.reg)
            if solution.probed is not None:
                missed, passed, _ = solution.probed[Place.BOTH]
                each = (x[kept] for x in (ratios, gains, (powers - noise).clip(0)))
                solution = solution._replace(relief=relief(missed, band.reg * passed, *each))
            lefts.append(
                (late, _left_by_noise(inverse, band.reg * (ratios[late] - 1), frames[late]))
            )
            gains[late] = 1
        if early:
            paths = waves_of(gram_operator(early.kernel, k, site.layout))
            more = addition(*paths, band.reg * early.noise[:, None, None])
            lefts.append(
                (early.frames, solve_shifted(inverse, more, frames[early.frames], _ADDED)[1])
            )
            kept = np.r_[early.frames, late]
        for own, left in lefts:
            amounts[own], (_, weights[own], _) = system.solve(left)
    return solution._replace(**_frames(system, kept, gains, amounts, weights))


def _frames(
    system: Stationary,
    kept: np.ndarray,
    gains: np.ndarray,
    amounts: np.ndarray,
    weights: np.ndarray,
) -> dict[str, Any]:
    """The fields of a `Solution` that hold a value for each frame."""
    amounts = amounts[kept] * gains[kept, None]
    return {
        "frames": kept,
        "gain": amounts[:, :1].sum(1),
        "quadrupole": np.tensordot(amounts, system.tensors, 1),
        "weights": weights[kept] * gains[kept, None, None],
    }


def _left_by_noise(inverse: Inverse, shifts: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """`frames` [T, L, M] less the noise that `shifts` [T] of lambda explain.

    What a few steps leave unsolved goes to the stationary kernel, and so does little harm.
    """
    shifts = shifts[:, None, None]
    dual = solve_shifted(inverse, lambda x, own: shifts[own] * x, frames, _ADDED / 2, _STEPS)[0]
    return frames - shifts * dual


def _frame_gains(
    system: Stationary, frames: np.ndarray, dual: np.ndarray, reg: float
) -> tuple[np.ndarray, float]:
    """`noise.frame_gains` for `frames` [T, L, M], which have this `dual`."""
    if len(frames) < FEWEST_FRAMES:
        return np.ones(len(frames)), 0.0
    count = system.measured.sum()
    draws = np.random.default_rng(0).random(
        (-(-_WHITE_VALUES // max(count, 48)), *frames.shape[1:])
    )
    white = np.exp(2j * np.pi * draws) * system.measured
    answer = solve_all(system.solver, white).dual
    trace = np.vdot(white, answer).real / len(white)
    passed = np.sum(np.abs(white - reg * answer) ** 2) / (len(white) * count)
    powers, errors = (
        np.sum(frames.conj() * x, (1, 2)).real for x in (frames / count, dual / trace)
    )
    return frame_gains(powers, errors, passed, count)
