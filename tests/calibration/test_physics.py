"""What is physics, and no flaw of the rig, is left as it is."""

from itertools import product

import numpy as np
import pytest
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import krr_tf
from krr_tf import ImpulseResponses, KrrWarning, TransferFunctions
from krr_tf.acoustics.geometry import lebedev, spiral
from krr_tf.acoustics.microphones import CARDIOID, RIGID
from krr_tf.calibration.kinds import coherences
from krr_tf.calibration.record import changes_anything
from krr_tf.calibration.search import examine
from tests.rigs import RATE
from tests.rooms import RECEIVER, SIZE, SOUND_SPEED, ball, with_noise

ROW = np.array([[2.2, 0.7 + 0.15 * n, 0.9] for n in range(8)])
SPARSE = np.array([[x, y, 0.9] for x, y in product((1.45, 1.75, 2.05), (0.85, 1.2, 1.55))])


def loudspeakers(sources, receivers, facing):
    """Responses of a box, for loudspeakers that are 20 dB quieter behind than `facing` [L, 3]."""
    cells = np.array(list(product(range(-3, 4), repeat=3)))
    hertz, signs = np.fft.rfftfreq(1024, 1 / RATE), (-1) ** (cells % 2)
    spectra = np.zeros((len(sources), len(receivers), len(hertz)), complex)
    for i, j in np.ndindex(spectra.shape[:2]):
        ways = receivers[j] - (signs * sources[i] + (cells + cells % 2) * SIZE)
        lengths = np.linalg.norm(ways, axis=1)
        beam = 0.1 + 0.9 * (0.5 + 0.5 * (signs * ways) @ facing[i] / lengths) ** 2
        places = np.round((lengths / SOUND_SPEED + 0.004) * 64 * RATE).astype(int)
        pulses = np.bincount(places, beam * 0.75 ** np.abs(cells).sum(1) / lengths, 2**16)
        spectra[i, j] = np.fft.rfft(pulses)[: len(hertz)]
    gain = np.cos(np.pi / 2 * np.clip(hertz / 500 - 3, 0, 1)) ** 2 * (1 - 1 / (1 + 1j * hertz / 40))
    rir = np.fft.irfft(spectra * gain)[..., :512]
    noise = np.random.default_rng(0).normal(0, 0.005 * rir.std(), rir.shape)
    return ImpulseResponses(sources, receivers, RATE, rir + noise, SOUND_SPEED)


def untouched(data, turned=False):
    calibration, diagnosis = examine(data, SOUND_SPEED)
    doubts = [x for x in diagnosis.warnings if not (turned and "the takes differ" in x)]
    return not (changes_anything(calibration) or calibration.microphone or doubts)


@pytest.mark.parametrize("sources", [ROW, SPARSE], ids=["row", "sparse"])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("microphones", [1, 6])
def test_directivity_is_no_gain(sources, turned, microphones):
    rng = np.random.default_rng(0)
    angles = np.pi + turned * rng.uniform(-1, 1, len(sources))
    facing = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    assert untouched(loudspeakers(sources, ball(microphones, RECEIVER, 0.08, rng), facing), turned)


def test_a_loud_loudspeaker_is_told_from_one_that_is_near():
    sources = np.array([[1.7, 1.2, 0.9], [3.3, 2.6, 1.5], [3.2, 0.6, 1.9], [1.0, 2.7, 1.4]])
    facing = (RECEIVER - sources) / np.linalg.norm(RECEIVER - sources, axis=1, keepdims=True)
    data = loudspeakers(sources, ball(6, RECEIVER, 0.08, np.random.default_rng(0)), facing)
    assert untouched(data)
    data.rir[1] *= 3
    gain = examine(data, SOUND_SPEED).calibration.sources.gain
    np.testing.assert_allclose(gain, [0, np.log(3), 0, 0], atol=0.06)


def test_a_zones_distance_is_no_gain_and_its_microphones_are_calibrated():
    rng = np.random.default_rng(0)
    zones = np.r_[ball(10, [1.6, 1.1, 0.9], 0.09, rng), ball(10, [0.6, 2.6, 1.4], 0.09, rng)]
    data = loudspeakers(ROW[::3], zones, np.tile([-1, 0, 0], (3, 1)))
    assert untouched(data)
    gain = np.zeros(20)
    gain[[2, 14]] = 0.2, -0.3
    data.rir[:] *= np.exp(gain)[:, None]
    np.testing.assert_allclose(
        examine(data, SOUND_SPEED).calibration.receivers.gain, gain, atol=0.04
    )


def heard(kind, ka, cosines):
    """A plane wave on a sphere, at these `cosines` to where it comes from."""
    if kind != RIGID:
        return np.exp(1j * ka * cosines) * (np.sqrt(0.75) * (1 + cosines) if kind else 1)
    total = 0
    for n in range(16):
        (j, y), (dj, dy) = (
            [f(n, ka, d) for f in (spherical_jn, spherical_yn)] for d in (False, True)
        )
        strength = j - dj / (dj - 1j * dy) * (j - 1j * y)
        total = total + (2 * n + 1) * 1j**n * strength * eval_legendre(n, cosines)
    return total


@pytest.mark.parametrize("kind", ["", RIGID, CARDIOID])
def test_the_coherence_is_the_mean_over_plane_waves(kind):
    normals, (directions, weights) = spiral(9, hemisphere=True), lebedev(29)
    waves = heard(kind, 2.5, normals @ directions.T)
    found = coherences(RECEIVER + 0.05 * normals, np.array([50.0]))[kind][0]
    np.testing.assert_allclose(found, waves * weights @ waves.conj().T, atol=1e-8)


@pytest.mark.parametrize("kind", ["", RIGID, CARDIOID])
def test_an_array_that_is_not_in_open_air_is_named_and_not_corrected(kind):
    rng, hertz, normals = np.random.default_rng(0), np.arange(400.0, 2000, 200), spiral(19)
    cosines, gain = normals @ spiral(60).T, np.exp(rng.normal(0, 0.05, 19))
    atf = [
        rng.normal(size=(12, 60, 2)) @ [1, 1j] @ heard(kind, 0.05 * k, cosines).T * gain
        for k in 2 * np.pi * hertz / SOUND_SPEED
    ]
    places = np.full((12, 3), np.nan), RECEIVER + 0.05 * normals
    data = TransferFunctions(*places, hertz, with_noise(np.array(atf), 40), sources_known=False)
    summary = krr_tf.summarize(data)
    assert summary["microphone"] == (kind or "omni")
    assert any(summary["calibration"]["receivers"]["gain_db"]) == (not kind)
    assert [f"--microphone {kind}" in x for x in summary["warnings"]] == [True] * bool(kind)


def test_delays_that_look_like_cardioids_are_corrected():
    sizes = {"sources": 25, "receivers": 25, "source_radius": 0.12, "receiver_radius": 0.12}
    sizes |= {"test_sources": 1, "test_receivers": 1, "max_order": 12, "snr": 30}
    data = krr_tf.simulate(rir=True, duration=0.25, delay_error=5e-5, **sizes)[0]
    found = examine(data, SOUND_SPEED).calibration
    assert not found.microphone and found.receivers.delay.std() > 3e-5


def test_a_measured_rigid_sphere(shared):
    data = krr_tf.read_data(shared / "measured/rigid-sphere/rigid-sphere.npz")
    with pytest.warns(KrrWarning, match="on a rigid sphere"):
        result = krr_tf.calibrate(data)
    assert np.array_equal(result.rir[:], data.rir[:])
    assert np.array_equal(result.receivers, data.receivers)


def test_the_measured_ring_and_the_zones(shared):
    ring = examine(krr_tf.read_data(shared / "measured/ring/ring.npz"), SOUND_SPEED).calibration
    assert len(ring.warnings) == 1 and "the level of receiver 6 is +9." in ring.warnings[0]
    assert not ring.sources.gain.any() and not ring.microphone
    assert untouched(krr_tf.read_data(shared / "rooms/zones/train.npz"))
