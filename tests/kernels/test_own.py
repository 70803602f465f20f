"""A kernel from a user's file."""

import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError, plots
from krr_tf.kernels import Kronecker, Rule, blocks, check_kernel, diffuse_between, rules
from krr_tf.kernels.own import as_arrays
from krr_tf.kernels.reciprocity import weight_views
from krr_tf.runtime import tf
from tests.horizontal import Horizontal
from tests.logs import logged
from tests.rooms import box_data, difference_db


def flat_field(count, seed):
    """Waves that travel level, from sources and receivers alike."""
    rng, k = np.random.default_rng(0), 2 * np.pi * 900 / 343
    angles, gains = rng.uniform(0, 2 * np.pi, (2, 60)), rng.normal(size=(60, 2)) @ [1, 1j]
    places = np.random.default_rng(seed).uniform(-0.15, 0.15, (2, count, 3)) + np.array(
        [[[2]], [[0]]]
    )
    ways = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    waves = np.exp(1j * k * places @ ways)
    atf = (waves[0] * gains) @ waves[1].T
    return krr_tf.TransferFunctions(*places, [900], atf[None])


def test_it_trains_is_stored_and_drawn_and_wins_where_it_is_right(tmp_path):
    train, test = flat_field(14, 1), flat_field(5, 2)
    options = {"direct": "none", "calibrate": "off"}
    model = krr_tf.fit(train, kernel=Horizontal(gain=1), out=tmp_path / "model", **options)
    uniform = krr_tf.fit(train, kernel="uniform", **options)
    assert (
        krr_tf.evaluate(model, test).pooled_nmse_db
        < krr_tf.evaluate(uniform, test).pooled_nmse_db - 5
    )
    summary, again = krr_tf.summarize(model), krr_tf.load(tmp_path / "model")
    assert summary["kernel"] == "Horizontal" and summary["bands"][0]["gain"] != 1
    assert len(logged(tmp_path / "model", "00900Hz", "2_kernel/gain")) > 2
    both = (krr_tf.predict(x, test.sources, test.receivers).atf for x in (model, again))
    assert difference_db(*both) < -60
    assert "Horizontal" in plots.plot_weights(again, 900).axes[0].get_title()
    assert "Horizontal kernel" in krr_tf.report(again, tmp_path / "report.html").read_text()

    load = "import krr_tf, sys; krr_tf.load(sys.argv[1])"
    told = subprocess.run(
        [sys.executable, "-c", load, tmp_path / "model"], capture_output=True, text=True
    )
    assert "the kernel Horizontal(gain), which tests.horizontal defines" in told.stderr
    with pytest.raises(KrrError, match="differs from the first in the kernel's values"):
        krr_tf.fit(train, kernel=Horizontal(2.0), out=tmp_path / "model", resume=True, **options)


@pytest.mark.parametrize("ours", ["uniform", "specular"])
def test_it_adds_to_ours(ours):
    model = krr_tf.fit(box_data([500.0]), kernel=[ours, Horizontal(1.0)], steps=3)
    (band,) = krr_tf.summarize(model)["bands"]
    assert (
        model.settings.kernel == f"{ours}+Horizontal" and band["final_loss"] < band["initial_loss"]
    )
    assert krr_tf.evaluate(model, box_data([500.0], seed=1)).pooled_nmse_db < -10


class Diffuse(NamedTuple):
    slower: Any = 1.0
    sign: Any = 1.0
    stopped: bool = False


@blocks.register
def _(kernel: Diffuse, wavenumbers, left, right):
    sign = tf.stop_gradient(kernel.sign) if kernel.stopped else kernel.sign
    sides = (
        diffuse_between(wavenumbers * kernel.slower, *x) for x in zip(left, right, strict=True)
    )
    return (Kronecker(sign * next(sides), next(sides)),)


@rules.register
def _(kernel: Diffuse):
    return Diffuse(Rule.FIXED, Rule.FREE, Rule.FIXED)


def test_its_weight_is_read_from_its_values():
    ways = np.array([[1.0, 0, 0], [0, 0.6, 0.8], [0, 0, 1]])
    assert weight_views(as_arrays(Diffuse(sign=2.0)), ways)["Diffuse"] == pytest.approx([2, 2, 2])
    level, steep, up = weight_views(as_arrays(Horizontal(1.0)), ways)["Horizontal"]
    assert level > 2 and max(steep, up) < level / 100


def test_the_check_passes_valid_kernels_and_names_each_fault():
    assert (
        max(check_kernel(Horizontal(0.7)).values()) < 1e-5 > max(check_kernel(Diffuse()).values())
    )
    for kernel, cause in [
        (Diffuse(slower=1.001), "Helmholtz"),
        (Diffuse(sign=-1.0), "not Hermitian and positive"),
        (Diffuse(stopped=True), "gradients"),
        (Horizontal, "holds values"),
        (NamedTuple("Bare", [])(), "Bare has no blocks"),
        (Horizontal("much"), "needs numbers"),
    ]:
        with pytest.raises(KrrError, match=cause):
            check_kernel(kernel)
