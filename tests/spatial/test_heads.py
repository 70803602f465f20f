import shutil

import netCDF4
import numpy as np
import pytest
import sofar
from scipy.special import eval_legendre
from spharpy.spherical import modal_strength

import krr_tf
from krr_tf.acoustics.geometry import spiral
from krr_tf.acoustics.harmonics import harmonics
from krr_tf.runtime import tf
from krr_tf.spatial.ears import ORDER, ears_of, from_directions
from krr_tf.spatial.heads import measured_head, rigid_sphere
from tests.formats.samples import small_responses
from tests.rooms import difference_db

DIRECTIONS = spiral(200)


def sphere(directions, hertz):
    """spharpy's modal strengths have the opposite sign."""
    n = np.arange(26)
    strengths = modal_strength(25, 2 * np.pi * hertz * 0.0875 / 343).reshape(len(hertz), -1)
    modes = strengths[:, n * n * (26**2 + 1)]  # on the diagonal
    cosines = directions[:, 1, None, None] * np.array([[1], [-1]])
    return eval_legendre(n, cosines) @ (-modes * (2 * n + 1) / (4 * np.pi)).T


def heard(head, directions, hertz):
    known, spectra, directions = map(
        tf.constant, (head.directions, head.spectra(hertz), directions)
    )
    return from_directions(known, head.axial, spectra, directions).numpy()


def hrir_file(path, directions, rate=44100, turned=False, flipped=False):
    """The sphere, 2 ms late. The listener may look along y, and the right ear may come first."""
    hertz = np.fft.rfftfreq(256, 1 / rate)[1:]
    spectra = sphere(directions, hertz) * np.exp(-2j * np.pi * hertz * 0.002 - (hertz / 7000) ** 8)
    file = sofar.Sofa("SimpleFreeFieldHRIR")
    file.Data_IR = np.fft.irfft(np.pad(spectra, [(0, 0), (0, 0), (1, 0)], constant_values=1))
    file.Data_SamplingRate = rate
    azimuth = np.degrees(np.arctan2(directions[:, 1], directions[:, 0])) + 90 * turned
    file.SourcePosition = np.c_[azimuth, np.degrees(np.arcsin(directions[:, 2])), azimuth * 0 + 1.5]
    file.ListenerView = [0, 1, 0] if turned else [1, 0, 0]
    if flipped:
        file.Data_IR, file.ReceiverPosition = file.Data_IR[:, ::-1], [[0, -0.09, 0], [0, 0.09, 0]]
    sofar.write_sofa(path, file)
    return path


def test_the_rigid_sphere_is_that_of_spharpy():
    for hertz in (100.0, 1000.0, 8000.0):
        ours = heard(rigid_sphere(16000.0), DIRECTIONS, np.array([hertz]))
        assert difference_db(ours, sphere(DIRECTIONS, np.array([hertz]))) < -35


@pytest.mark.parametrize(
    "options", [{"rate": 22050}, {"rate": 48000, "turned": True}, {"flipped": True}]
)
def test_a_measured_head_is_read_at_any_rate_and_on_the_clock_of_its_centre(tmp_path, options):
    head = measured_head(hrir_file(tmp_path / "head.sofa", spiral(500), **options))
    hertz = np.array([300.0, 1500.0])
    ours, true = heard(head, DIRECTIONS, hertz), sphere(DIRECTIONS, hertz)
    delay = np.angle(np.vdot(ours[..., 1], true[..., 1])) / (2 * np.pi * 1500)
    assert abs(delay) < 1e-4
    assert difference_db(ours * np.exp(2j * np.pi * hertz * delay), true) < -25


def test_the_decoder_gives_the_waveform_below_its_order_and_the_level_above():
    ears = ears_of(rigid_sphere(16000.0), 16000.0, 160, slice(0, 81), 32, 40)
    decoded = np.einsum("ecf,cd->def", ears.decoder, harmonics(DIRECTIONS, ORDER))[..., [5, 10, 50]]
    true = sphere(DIRECTIONS, np.array([500.0, 1000.0, 5000.0]))
    assert difference_db(decoded[..., :2], true[..., :2]) < -30
    assert difference_db(abs(decoded[..., 2]), abs(true[..., 2])) < -18
    covariance = true[..., 0].T @ true[..., 0].conj() / len(true)
    mix = ears.diffuse[..., 1:3].mean(2)  # of 375 and 625 Hz
    np.testing.assert_allclose(mix @ mix.T, covariance.real, atol=0.06)


def test_what_is_no_head_is_refused_with_its_cause(tmp_path):
    (tmp_path / "text.sofa").write_text("x,y,z")
    krr_tf.write_data(small_responses(), tmp_path / "room.sofa")
    krr_tf.write_data(small_responses(3, 2), tmp_path / "few.sofa")
    hrir_file(tmp_path / "ring.sofa", np.c_[np.cos(a := np.arange(72) / 11.46), np.sin(a), 0 * a])
    hrir_file(tmp_path / "dome.sofa", spiral(100, hemisphere=True))
    causes = {"absent": "", "text": "not a SOFA file", "room": "4 receivers, not two ears"}
    for name, cause in (causes | dict.fromkeys(["few", "ring", "dome"], "too little")).items():
        with pytest.raises(krr_tf.KrrError, match=f"{name}.sofa.*{cause}"):
            measured_head(tmp_path / f"{name}.sofa")


def changed(path, change):
    with netCDF4.Dataset(path, "a") as file:
        file["Data.IR"][:] = change(file["Data.IR"][:].data)
    return path


def delayed(samples):
    return np.stack([samples[:, 0], 0.7 * np.roll(samples[:, 0], 5, 1)], 1)


FAULTS = [
    (lambda x: x[:, ::-1], "mirrored"),
    (lambda x: x[:, [0, 0]], "one ear twice"),
    (delayed, "one ear twice"),
    (lambda x: x * [[1], [0]], "an ear is silent"),
    (lambda x: x * [[0.01], [1]], "left ear is 40 dB weaker"),
    (lambda x: x * [[1], [-1]], "opposite polarity"),
]


@pytest.mark.parametrize(("change", "cause"), FAULTS)
def test_ears_that_no_head_has_are_refused(tmp_path, change, cause):
    with pytest.raises(krr_tf.KrrError, match=f"head.sofa.*{cause}"):
        measured_head(changed(hrir_file(tmp_path / "head.sofa", DIRECTIONS), change))


@pytest.mark.parametrize(("change", "cause"), FAULTS)
def test_kemar_with_such_ears_is_refused(tmp_path, shared, change, cause):
    path = shutil.copyfile(shared / "sofa" / "MIT_KEMAR_normal_pinna.sofa", tmp_path / "head.sofa")
    with netCDF4.Dataset(path, "a") as file:
        file["ReceiverPosition"][:, 1, 0] = [0.09, -0.09]
    with pytest.raises(krr_tf.KrrError, match=cause):
        measured_head(changed(path, change))


@pytest.mark.parametrize(
    ("azimuths", "cause"), [(np.negative, "mirrored"), (lambda x: x + 90, "start from ahead")]
)
def test_azimuths_of_another_convention_are_refused(tmp_path, azimuths, cause):
    with netCDF4.Dataset(path := hrir_file(tmp_path / "head.sofa", DIRECTIONS), "a") as file:
        file["SourcePosition"][:, 0] = azimuths(file["SourcePosition"][:, 0])
    with pytest.raises(krr_tf.KrrError, match=cause):
        measured_head(path)


def test_a_head_with_delays_alone_passes_and_its_silent_directions_are_left_out(tmp_path):
    def change(samples):
        samples /= np.linalg.norm(samples, axis=2, keepdims=True)
        samples[[5, 50], 1] = 0
        return samples

    with pytest.warns(krr_tf.KrrWarning, match="silent in 2 of its 200 directions"):
        head = measured_head(changed(hrir_file(tmp_path / "head.sofa", DIRECTIONS), change))
    assert len(head.directions) == 198 and head.samples.any(2).all()


def test_kemar_hears_the_left_first_and_louder(shared):
    head = measured_head(shared / "sofa" / "MIT_KEMAR_normal_pinna.sofa")
    left, right = heard(head, np.array([[0.0, 1.0, 0.0]]), np.array([500.0, 4000.0]))[0]
    assert 6e-4 < np.angle(left[0] / right[0]) / (2 * np.pi * 500) < 9e-4
    assert abs(left[1]) > 2 * abs(right[1])
