"""Gradients for the positions, against differences of `predict` and against calculus."""

import numpy as np
import pytest

import krr_tf
from krr_tf.runtime import tf
from tests.horizontal import Horizontal
from tests.rooms import box_data, box_responses, small_grid

SOURCES, RECEIVERS = small_grid(3, 3, seed=2, radius=0.1)


def slopes_of(function, weights, *places):
    places = [tf.Variable(x) for x in places]
    with tf.GradientTape() as tape:
        total = tf.math.real(tf.reduce_sum(function(*places) * weights))
    return [x.numpy() for x in tape.gradient(total, places)]


def check(function, predicted):
    """`predicted` gives [X, L, M] on a grid. The stencil is of the fourth order."""
    rng, size = np.random.default_rng(0), predicted(SOURCES, RECEIVERS).shape[0]
    values, ways = function(SOURCES, RECEIVERS).numpy(), rng.normal(size=(2, 3, 3))
    assert np.allclose(values, predicted(SOURCES, RECEIVERS).diagonal(0, 1, 2).T, rtol=1e-8)
    weights = (rng.normal(size=(3, size, 2)) @ [1, 1j if values.dtype == complex else 0]).astype(
        values.dtype
    )
    slopes = slopes_of(function, weights, SOURCES, RECEIVERS)
    for side, moved in enumerate(np.eye(2)[..., None, None] * ways * 3e-4):
        ends = [predicted(*(np.array([SOURCES, RECEIVERS]) + x * moved)) for x in (-2, -1, 1, 2)]
        change = np.tensordot([1, -8, 8, -1], ends, 1).diagonal(0, 1, 2).T / 12
        true, ours = np.sum(change * weights, 1).real, np.sum(slopes[side] * moved[side], 1)
        assert np.linalg.norm(ours - true) < 1e-5 * np.linalg.norm(true)


@pytest.mark.parametrize(
    "options",
    [
        *({"kernel": x} for x in ("uniform", "sunken-sphere", "directed", "residual", "adaptive")),
        {"kernel": Horizontal(1.0), "direct": "free-field"},
        {"walls": [[0, 4], [0, 3.3], [0, 2.6]]},
        {},
    ],
    ids=str,
)
def test_every_kernel(options):
    model = krr_tf.fit(box_data([90.0, 700.0]), steps=1, calibrate="off", **options)
    check(krr_tf.as_function(model), lambda *x: krr_tf.predict(model, *x).atf)


def test_the_export_of_responses_without_a_warning(responses_model, tmp_path, caplog, recwarn):
    served = tf.saved_model.load(str(krr_tf.export(responses_model, tmp_path)))

    def call(name, source, receiver):
        return served.signatures[name](source=tf.identity(source), receiver=tf.identity(receiver))

    check(
        lambda *x: tf.complex(*map(call("serving_default", *x).get, ("real", "imag"))),
        lambda *x: krr_tf.predict(responses_model, *x).atf,
    )
    check(
        lambda *x: call("impulse_response", *x)["rir"],
        lambda *x: np.moveaxis(krr_tf.predict(responses_model, *x, rir=True).rir, 2, 0),
    )
    assert not [x for x in caplog.records if x.levelname == "WARNING"]
    assert not [x for x in recwarn if "gradient" in str(x.message)]


def test_free_air_by_calculus_with_one_source_for_all():
    known, k = box_responses(), 2 * np.pi * 500 / 343
    distances = np.linalg.norm(known.sources[:, None] - known.receivers, axis=2)
    atf = np.exp(-1j * k * distances)[None] / (4 * np.pi * distances)
    data = krr_tf.TransferFunctions(known.sources, known.receivers, [500], atf)
    function = krr_tf.as_function(krr_tf.fit(data, kernel="uniform", direct="free-field"))
    d = np.linalg.norm(ways := RECEIVERS - SOURCES[0], axis=1, keepdims=True)
    true = np.real(np.exp(-1j * k * d) / (4 * np.pi * d) * (-1j * k - 1 / d)) * ways / d
    source, receivers = slopes_of(function, 1, SOURCES[:1], RECEIVERS)
    assert np.allclose(receivers, true, rtol=1e-6) and np.allclose(source, -true.sum(0), rtol=1e-6)
