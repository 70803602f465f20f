"""Accuracy, where another simulator gives the truth and NumPy the plain estimate."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import krr_tf
from tests.independent import RATE, ROOMS, SAMPLES, as_spectra, independent
from tests.rooms import difference_db

pytestmark = pytest.mark.filterwarnings("error::krr_tf.KrrWarning")
HERTZ = np.array([200.0, 400, 600, 800, 1000])


def plain(train, test, index, reg=1e-3):
    """The paper's uniform estimator at one frequency, as its equations read."""
    k = 2 * np.pi * train.frequencies[index] / 343

    def direct(data):
        distances = cdist(data.sources, data.receivers)
        return np.exp(-1j * k * distances) / (4 * np.pi * distances)

    def kernel(left):
        pairs = [
            (x, y) for x in (left.sources, left.receivers) for y in (train.sources, train.receivers)
        ]
        ss, sr, rs, rr = (np.sinc(k * cdist(*x) / np.pi) for x in pairs)
        both = np.einsum("ac,bd->abcd", ss, rr) + np.einsum("ad,bc->abcd", sr, rs)
        return both.reshape(len(ss) * len(rr), -1) / 2

    gram, rest = kernel(train), (train.atf[index] - direct(train)).ravel()
    weights = np.linalg.solve(gram + reg * np.eye(len(gram)), rest)
    return direct(test) + (kernel(test) @ weights).reshape(len(test.sources), -1)


@pytest.mark.parametrize("name", ROOMS)
def test_the_uniform_kernel_is_the_papers(name):
    train, test = (as_spectra(x, HERTZ) for x in independent(name))
    model = krr_tf.fit(train, kernel="uniform", direct="free-field")
    ours = krr_tf.predict(model, test.sources, test.receivers).atf
    assert difference_db(ours, np.array([plain(train, test, i) for i in range(len(HERTZ))])) < -60
    assert difference_db(ours[0], test.atf[0]) < -18


@pytest.mark.parametrize("name", ROOMS)
def test_the_default_is_ahead_of_it_and_knows_its_error(name):
    train, test = independent(name)
    model = krr_tf.fit(train, max_frequency=1200)
    heard = krr_tf.predict(model, test.sources, test.receivers, rir=True).rir
    hertz = np.arange(300, 1100, RATE / SAMPLES)
    spectra = [as_spectra(x, hertz) for x in (train, test)]
    ours = as_spectra(krr_tf.ImpulseResponses(test.sources, test.receivers, RATE, heard), hertz).atf
    uniform = np.array([plain(*spectra, i) for i in range(0, len(hertz), 4)])
    true = spectra[1].atf
    assert difference_db(ours[::4], true[::4]) < difference_db(uniform, true[::4]) - 1
    result = krr_tf.evaluate(model, test, band=(300, 1100))
    assert result.pooled_nmse_db == pytest.approx(difference_db(ours, true), abs=0.3)
    assert -3 < np.mean(result.expected_nmse_db - result.nmse_db) < 5
