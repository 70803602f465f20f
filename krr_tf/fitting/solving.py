"""Solve one frequency with its band's kernel, on every measured pair."""

from functools import partial

import numpy as np

from krr_tf import trust
from krr_tf.fitting.problem import Site, split_direct
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.reciprocity import field, gram_operator
from krr_tf.model import Band, Solution
from krr_tf.physics import direct_field
from krr_tf.runtime import choose_device, tf
from krr_tf.solvers.choice import backend_for, prepare
from krr_tf.solvers.systems import TINY
from krr_tf.training import directivity

TOLERANCE = 1e-5  # of the iterative solver; predictions then match a dense solve to -60 dB


def solve_frequency(
    site: Site,
    direct: str,
    band_index: int,
    band: Band,
    table: Kernel,
    probes: trust.Probes,
    device: str,
    frequency: float,
    values: np.ndarray,
    method: str = "auto",
) -> Solution:
    """`values` [L, M] are the measurements, and `table` is the band's kernel, tabulated."""
    k, measured, y, path, gain = split_direct(site, direct, frequency, values)
    device, count = choose_device(device), measured.sum()
    with tf.device(device):
        operator_on = partial(gram_operator, table, k)
        solver = prepare(operator_on, k, site.grid, measured, band.reg, backend_for(device), method)
        shapes, tensors = (
            directivity.basis(k, site.grid, measured) if band.directivity else ((), ())
        )
        paths = [path, *shapes] if path.any() else []
        solved = solver.solve(np.stack([y, *paths]), TOLERANCE)
        dual, weights, quadrupole = solved.dual[0], solved.weights[0], np.zeros((3, 3), complex)
        if paths:
            gram = directivity.inner_products(np.stack([y, *paths]), solved.dual)
            amounts = directivity.amounts(gram, band.directivity)
            y, dual, weights = (
                x[0] - np.einsum("p,plm->lm", amounts, x[1:])
                for x in (np.stack([y, *paths]), solved.dual, solved.weights)
            )
            gain = complex(amounts[0])
            quadrupole = sum((a * q for a, q in zip(amounts[1:], tensors, strict=True)), quadrupole)
        parts = trust.probe(table, k, site.grid, band.reg, solver, probes)
        inside = field(table, k, probes.grid, site.grid.take(*solver.support), weights[None])[0]

    scale = max((y.conj() * dual).real.sum(), 0) / max(count - path.any(), 1)
    signal, noise, floor = (scale * factor for factor in band.calibration)
    errors = parts.total(signal, noise)
    if direct != "none":
        offsets = probes.grid.receivers - probes.grid.sources[:, None]
        inside = inside + direct_field(k, offsets, gain, quadrupole)
    powers = [np.mean(np.abs(part) ** 2) for part in np.split(inside, [probes.new])]
    # What the estimate misses of the field is part of the field's power too.
    missed = parts.total(signal, 0) + floor + TINY
    expected = 10 * np.log10((errors + floor + TINY) / (powers + missed))
    return Solution(
        band=band_index,
        gain=gain,
        quadrupole=quadrupole,
        weights=weights,
        support=solver.support,
        missing=np.flatnonzero(~measured),
        signal=float(signal),
        noise=float(noise),
        floor=float(floor),
        power=float(np.mean(np.abs(values[measured]) ** 2)),
        error=float(errors[0]),
        expected_nmse_db=float(expected[0].clip(-200, 200)),
        expected_receiver_nmse_db=float(expected[1].clip(-200, 200)),
        solver=solver.name,
        converged=solved.converged,
    )
