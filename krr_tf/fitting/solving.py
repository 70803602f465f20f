"""Solve one frequency with its band's kernel, on every measured pair."""

from functools import partial

import numpy as np

from krr_tf import trust
from krr_tf.fitting.problem import Site, split_direct
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field, gram_operator
from krr_tf.model import Band, Solution
from krr_tf.physics import direct_path
from krr_tf.runtime import choose_device, tf
from krr_tf.solvers.choice import backend_for, prepare
from krr_tf.solvers.systems import TINY

TOLERANCE = 1e-5  # of the iterative solver; predictions then match a dense solve to -60 dB


def solve_frequency(
    site: Site,
    frequency: float,
    values: np.ndarray,
    direct: str,
    band_index: int,
    band: Band,
    table: Kernel,
    probes: trust.Probes,
    device: str,
    method: str = "auto",
) -> Solution:
    """`values` [L, M] are the measurements, and `table` is the band's kernel, tabulated."""
    k, measured, y, path, gain = split_direct(site, direct, frequency, values)
    device, count = choose_device(device), measured.sum()
    with tf.device(device):
        operator_on = partial(gram_operator, table, k)
        solver = prepare(operator_on, k, site.grid, measured, band.reg, backend_for(device), method)
        solved = solver.solve(np.stack([y, path] if path.any() else [y]), TOLERANCE)
        dual, weights = solved.dual[0], solved.weights[0]
        if path.any():  # generalised least squares
            gain = complex(_inner(solved.dual[1], y) / _inner(solved.dual[1], path))
            y, dual, weights = (a - gain * b for a, b in [(y, path), solved.dual, solved.weights])
        parts = trust.probe(table, k, site.grid, band.reg, solver, probes)
        inside = field(table, k, probes.grid, site.grid.take(*solver.support), weights[None])[0]

    scale = max(_inner(y, dual).real, 0) / max(count - path.any(), 1)
    signal, noise = scale * band.calibration.signal, scale * band.calibration.noise
    errors = parts.total(signal, noise)
    if gain:
        inside = inside + gain * direct_path(k, *probes.grid)
    powers = [np.mean(np.abs(part) ** 2) for part in np.split(inside, [probes.new])]
    # What the estimate misses of the field is part of the field's power too.
    expected = 10 * np.log10((errors + TINY) / (powers + parts.total(signal, 0) + TINY))
    return Solution(
        band=band_index,
        gain=gain,
        weights=weights,
        support=solver.support,
        missing=np.flatnonzero(~measured),
        signal=float(signal),
        noise=float(noise),
        power=float(np.mean(np.abs(values[measured]) ** 2)),
        error=float(errors[0]),
        expected_nmse_db=float(expected[0].clip(-200, 200)),
        expected_receiver_nmse_db=float(expected[1].clip(-200, 200)),
        solver=solver.name,
        converged=solved.converged,
    )


def _inner(u: np.ndarray, v: np.ndarray) -> complex:
    return (u.conj() * v).sum()
