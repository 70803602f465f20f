import numpy as np
import pytest

from krr_tf.measurements.calibration.fields import fields_of
from krr_tf.measurements.calibration.likelihood import derivatives, left_out
from krr_tf.measurements.calibration.scoring import Task, whitened_by
from krr_tf.measurements.calibration.snapshots import Snapshots
from krr_tf.measurements.calibration.unknowns import PRIOR_STD, design_of, unknowns_of
from tests.rooms import small_grid

NOISE = 0.03


def random_task(gaps):
    rng, grid = np.random.default_rng(0), small_grid(5, 6, radius=0.3)
    measured = rng.random((6, 5)) > 0.2 * gaps
    values = rng.normal(size=(4, 6, 5, 3, 2)) @ [1, 1j] * measured[..., None]
    hertz, times = np.array([200.0, 300, 450, 600]), np.array([0.01, 0.05, 0.1])
    sources, receivers = ((np.arange(len(side)), side) for side in grid)
    snapshots = Snapshots(*receivers, *sources, measured, hertz, times, values, 343.0)
    fields, unknowns = fields_of(snapshots), unknowns_of(snapshots, PRIOR_STD)
    fields = fields._replace(powers=rng.dirichlet(np.full(161, 0.05), len(fields.powers)))
    widths = np.array([PRIOR_STD[kind] for kind in unknowns.kinds])[:, None]
    return Task(fields, unknowns, None), widths, widths * rng.normal(size=(len(widths), 6))


def whitened(task, table):
    return whitened_by(task, table, np.full(len(task.fields.powers), NOISE))


def covariances(fields, offsets=0):
    lags = (fields.positions + offsets)[:, None] - (fields.positions + offsets)
    return np.array(
        [
            powers[0] * np.sinc(k * np.linalg.norm(lags, axis=2) / np.pi)
            + np.exp(1j * k * lags @ fields.directions.T) @ powers[1:]
            + NOISE * np.eye(6)
            for k, powers in zip(fields.wavenumbers, fields.powers, strict=True)
        ]
    )


@pytest.mark.parametrize("gaps", [False, True])
def test_the_gradient_is_that_of_finite_differences(gaps):
    task, widths, table = random_task(gaps)
    assert set(task.unknowns.kinds) == set(PRIOR_STD) and (len(task.fields.seen) > 1) == gaps
    design = design_of(task.unknowns, task.fields.frequencies)
    gradient = derivatives(task.fields, whitened(task, table), design)[0].sum(0)
    for row in range(len(table)):
        step = np.zeros_like(table)
        step[row] = 1e-5 * widths[row] * np.cos(np.arange(6) + row)
        change = whitened(task, table + step).loss - whitened(task, table - step).loss
        assert np.sum(gradient * step) == pytest.approx(change / 2, rel=1e-4)


def test_the_information_is_that_of_a_gaussian():
    task, widths, table = random_task(False)
    fields = task.fields
    design, state = design_of(task.unknowns, fields.frequencies), whitened(task, 0 * table)

    def seen_as(table):  # the covariance [F, C, n, n] of what a rig with these flaws measures
        rows = {kind: table[task.unknowns.kinds == kind] for kind in PRIOR_STD}
        turn = 2j * np.pi * fields.frequencies[:, None, None]
        exponent = rows["gain"] - turn * (
            rows["delay"] - rows["stretch"] * fields.times[:, 0, :, None]
        )
        exponent += (design.amount[:, task.unknowns.kinds == "response"] @ rows["response"])[
            :, None
        ]
        factor = np.exp(exponent)
        inner = covariances(fields, rows["offset"].T @ task.unknowns.directions)[:, None]
        return factor[..., None] * inner * factor.conj()[..., None, :]

    other = widths * np.random.default_rng(1).normal(size=table.shape)
    changes = [
        np.linalg.solve(seen_as(0 * x), seen_as(1e-5 * x) - seen_as(-1e-5 * x)) / 2e-5
        for x in (table, other)
    ]
    expected = np.einsum("fcij,fcji,fc", *changes, state.used[:, 0]).real
    information = derivatives(fields, state, design)[1]
    assert np.einsum("pi,piqj,qj", table, information, other) == pytest.approx(expected, rel=1e-5)


def test_a_left_out_position_is_really_left_out():
    task, _, table = random_task(False)
    state = whitened(task, 0 * table)
    covariance, values = covariances(task.fields)[2], state.values[2, 0]
    predicted = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], values[1:])
    error = np.sum(np.abs(predicted - values[0]) ** 2) / np.sum(np.abs(values[0]) ** 2)
    assert left_out(state).error[2, 0] == pytest.approx(error)
