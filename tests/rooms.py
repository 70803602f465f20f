"""Small rooms and kernels for the tests, built without the product's simulator."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from krr_tf import ImpulseResponses, TransferFunctions
from krr_tf.acoustics.geometry import Grid
from krr_tf.kernels.base import Rule, rules
from krr_tf.kernels.catalog import initial_kernel, inner, with_inner
from krr_tf.kernels.reciprocity import between, field, tabulated, waves_of
from krr_tf.kernels.specular import Specular
from krr_tf.posterior.direct import direct_terms
from krr_tf.runtime import graph, tf
from krr_tf.solvers.operators import matrix

SIZE, SOURCE, RECEIVER = np.array([4.0, 3.3, 2.6]), [2.9, 2.2, 1.6], [1.1, 1.2, 0.9]
SOUND_SPEED = 343.0


def ball(count, centre, radius, rng):
    points = rng.normal(size=(count, 3))
    lengths = radius * rng.random((count, 1)) ** (1 / 3)
    return centre + lengths * points / np.linalg.norm(points, axis=1, keepdims=True)


def small_grid(sources=5, receivers=6, seed=0, radius=0.15, overlap=False):
    rng = np.random.default_rng(seed)
    centre = RECEIVER if overlap else SOURCE
    return Grid(ball(sources, centre, radius, rng), ball(receivers, RECEIVER, radius, rng))


def box_field(frequencies, grid):
    """Transfer functions [F, L, M] of a box, from its 216 nearest images."""
    k = 2 * np.pi * np.asarray(frequencies, float)[:, None, None] / SOUND_SPEED
    total = 0
    for flips, cell in product(product([0, 1], repeat=3), product([-1, 0, 1], repeat=3)):
        flips, cell = np.array(flips), np.array(cell)
        distance = cdist((1 - 2 * flips) * grid.sources + 2 * cell * SIZE, grid.receivers)
        bounces = np.abs(2 * cell - flips).sum()
        total = total + 0.8**bounces * np.exp(-1j * k * distance) / (4 * np.pi * distance)
    return total


def with_noise(values, snr, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*values.shape, 2)) @ [1, 1j]
    power = np.mean(np.abs(values) ** 2, axis=(1, 2), keepdims=True)
    return values + noise * np.sqrt(power / 2 * 10 ** (-snr / 10))


def box_data(frequencies=(400.0, 700.0), sources=9, receivers=10, seed=0, snr=30, **shape):
    grid = small_grid(sources, receivers, seed, **shape)
    values = with_noise(box_field(frequencies, grid), snr, seed)
    return TransferFunctions(*grid, frequencies, values, SOUND_SPEED)


def box_responses(sources=9, receivers=10, seed=0, latency=0, length=128, rate=2000):
    frequencies = np.fft.rfftfreq(length, 1 / rate)
    grid = small_grid(sources, receivers, seed, radius=0.1)
    gain = np.sin(2 * np.pi * frequencies / rate) ** 2
    gain = gain * np.exp(-2j * np.pi * frequencies * latency / rate)
    rir = np.fft.irfft(np.moveaxis(box_field(frequencies, grid), 0, -1) * gain, length)
    return ImpulseResponses(*grid, rate, rir, SOUND_SPEED)


KERNEL_CASES = {
    "uniform": (["uniform"], False),
    "sunken-sphere": (["sunken-sphere"], False),
    "directed": (["directed"], False),
    "residual": (["residual"], False),
    "adaptive": (["directed", "residual"], False),
    "specular": (["specular"], False),
    "specular-overlapping": (["specular"], True),
    "specular+adaptive": (["specular", "directed", "residual"], False),
}


def random_kernel(case, grid, wavenumber, seed=0):
    """A kernel whose every learned parameter is far from where it starts."""
    rng = np.random.default_rng(seed)
    kernel = initial_kernel(KERNEL_CASES[case][0], grid, wavenumber, rng)

    def shaken(rule, value):
        if rule is Rule.FIXED:
            return value
        if rule is Rule.FREE:
            return np.asarray(value + 0.1 * rng.normal(size=value.shape))
        value = np.asarray(value * rng.lognormal(0, 0.7, value.shape))
        return value / value.sum() if rule is Rule.SIMPLEX else value

    kernel = tf.nest.map_structure(shaken, rules(kernel), kernel)
    if isinstance(inner(kernel), Specular):
        axes = Rotation.random(rng=rng).as_matrix()
        kernel = with_inner(kernel, inner(kernel)._replace(axes=axes))
    return kernel


def difference_db(values, reference):
    error = np.sum(np.abs(values - reference) ** 2) / np.sum(np.abs(reference) ** 2)
    return 10 * np.log10(error + 1e-40)


def ready(case, grid, wavenumber):
    return tabulated(random_kernel(case, grid, wavenumber)).kernel


def gram_of(kernel, wavenumber, grid):
    return matrix(between(kernel, np.array([wavenumber]), grid, None))[0].numpy()


@graph
def _field(kernel, wavenumbers, left, right, weights):
    return field(kernel, wavenumbers, left, waves_of(kernel, wavenumbers, right), weights)


def field_of(kernel, wavenumber, left, right, weights):
    """[T, L, M] on `left`, of `weights` [T, L', M'] on `right`."""
    return _field(kernel, np.array([wavenumber]), left, right, weights[None].astype(complex))[0]


def direct_field(wavenumber, offsets, gain, quadrupole):
    terms = direct_terms(
        np.array([wavenumber]), Grid(np.zeros((1, 1, 3)), offsets.reshape(1, -1, 3))
    )
    return terms.reshape(*offsets.shape[:-1], 10) @ np.r_[gain, quadrupole.ravel()]
