import numpy as np
import pytest
from scipy.spatial.distance import cdist

from krr_tf.calibration import likelihood
from krr_tf.calibration.fields import fields_of
from krr_tf.calibration.left_out import errors_of
from krr_tf.calibration.likelihood import derivatives, waves_of
from krr_tf.calibration.scoring import loss_at
from krr_tf.calibration.snapshots import Snapshots
from krr_tf.calibration.unknowns import PRIOR_STD, amounts_of, unknowns_of
from tests.rooms import small_grid

NOISE, EXCESS = 0.03, np.array([1.0, 1, 4, 1, 1, 20])


@pytest.fixture(autouse=True)
def one_lambda(monkeypatch):
    monkeypatch.setattr(likelihood, "_NOISES", np.array([NOISE]))


def random_fields(gaps):
    rng, grid = np.random.default_rng(0), small_grid(5, 6, radius=0.3)
    measured = rng.random((6, 5)) > 0.2 * gaps
    values = rng.normal(size=(4, 6, 5, 3, 2)) @ [1, 1j] * measured[..., None]
    hertz, times = np.array([200.0, 300, 450, 600]), np.array([0.01, 0.05, 0.1])
    sources, receivers = ((np.arange(len(side)), side) for side in grid)
    snapshots = Snapshots(*receivers, *sources, measured, hertz, times, values, 343.0)
    fields, unknowns = fields_of(snapshots), unknowns_of(snapshots, PRIOR_STD)
    rows, parts = fields.powers.shape
    fields = fields._replace(
        powers=rng.dirichlet(np.r_[np.ones(6), np.full(parts - 6, 0.05)], rows)
    )
    widths = np.array([PRIOR_STD[kind] for kind in unknowns.kinds])[:, None]
    return fields, unknowns, widths, widths * rng.normal(size=(len(widths), 6))


def covariances(fields, offsets=0, excess=EXCESS):
    places = fields.positions + offsets
    distances = cdist(places, fields.origins)
    typical = np.mean(cdist(fields.positions, fields.origins) ** -2, 0)
    result = []
    for k, powers in zip(fields.wavenumbers, fields.powers, strict=True):
        waves = np.exp(-1j * k * distances) / distances
        diffuse = powers[0] * np.sinc(k * cdist(places, places) / np.pi)
        result.append(diffuse + waves * powers[1:] / typical @ waves.conj().T)
    return np.array(result) + NOISE * np.diag(excess)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_gradient_is_that_of_finite_differences(gaps):
    fields, unknowns, widths, table = random_fields(gaps)
    assert set(unknowns.kinds) == set(PRIOR_STD) and fields.seen.all() != gaps
    state = loss_at(fields, unknowns, table, EXCESS)[1:]
    gradient = derivatives(fields, *state, unknowns)[0].sum(0)
    for row in range(len(table)):
        step = np.zeros_like(table)
        step[row] = 1e-3 * widths[row] * np.cos(np.arange(6) + row)
        up, down = (loss_at(fields, unknowns, table + x, EXCESS)[0] for x in (step, -step))
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_information_is_that_of_a_gaussian(gaps):
    fields, unknowns, widths, table = random_fields(gaps)
    amount = amounts_of(unknowns, fields.frequencies)
    _, waves, state = loss_at(fields, unknowns, 0 * table, EXCESS)
    both = (fields.seen[:, :, None] & fields.seen[:, None])[:, None]

    def seen_as(table):  # the covariance [R, C, n, n] of what a rig with these flaws measures
        rows = {kind: table[unknowns.kinds == kind] for kind in PRIOR_STD}
        turn = 2j * np.pi * fields.frequencies[:, None, None]
        exponent = rows["gain"] - turn * (rows["delay"] - rows["stretch"] * fields.times[..., None])
        exponent += (amount[:, unknowns.kinds == "response"] @ rows["response"])[:, None]
        factor = np.exp(exponent)
        inner = covariances(fields, rows["offset"].T @ unknowns.directions)[:, None]
        return np.where(both, factor[..., None] * inner * factor.conj()[..., None, :], np.eye(6))

    other = widths * np.random.default_rng(1).normal(size=table.shape)
    changes = [
        np.linalg.solve(seen_as(0 * x), seen_as(1e-3 * x) - seen_as(-1e-3 * x)) / 2e-3
        for x in (table, other)
    ]
    expected = np.einsum("fcij,fcji,fc", *changes, state.used).real
    information = derivatives(fields, waves, state, unknowns)[1]
    assert np.einsum("pi,piqj,qj", table, information, other) == pytest.approx(expected, rel=1e-5)


def test_a_left_out_position_is_really_left_out():
    fields = random_fields(False)[0].at([2])
    covariance = covariances(fields, excess=np.ones(6))[0]
    values = fields.values[0][:, fields.late[0]]
    predicted = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], values[1:])
    error = np.sum(np.abs(predicted - values[0]) ** 2) / np.sum(np.abs(values[0]) ** 2)
    assert errors_of(fields, waves_of(fields))[0, 0] == pytest.approx(error)
