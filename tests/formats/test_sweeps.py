import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from krr_tf_cli.main import app
from scipy.signal import butter, chirp, fftconvolve, max_len_seq, resample, sosfilt
from typer.testing import CliRunner

import krr_tf
from krr_tf import ImpulseResponses, KrrError, KrrWarning, read_data
from krr_tf.measurements.records import pieces
from tests.formats.samples import small_spectra, write_every_format, write_wav_sources
from tests.rooms import box_responses, difference_db

RATE = 4000
pytestmark = pytest.mark.filterwarnings("error::krr_tf.KrrWarning", "error::RuntimeWarning")


def sweep(low=30, high=1800, seconds=2.0, rate=RATE):
    time = np.arange(round(seconds * rate)) / rate
    fade = np.clip((seconds - time) / 0.005, 0, 1)
    return 0.5 * fade * chirp(time, low, seconds, high, "logarithmic", -90)


def distorted(signal, second, third):
    """With harmonics of these amplitudes, by Chebyshev's polynomials, and without aliasing."""
    x = 2 * resample(np.pad(signal, (0, 64)), 4 * (len(signal) + 64))
    return resample(x + second * 2 * x**2 + third * (4 * x**3 - 3 * x), len(signal) + 64) / 2


def room(sources=3, receivers=2):
    """A direct sound and a decay with a T60 of 0.25 s, from 80 to 1400 Hz."""
    rng = np.random.default_rng(0)
    starts, ends = rng.uniform(1, 1.3, (sources, 3)), rng.uniform(0, 0.2, (receivers, 3))
    flight = np.rint(np.linalg.norm(starts[:, None] - ends, axis=2) / 343 * RATE)
    since = np.arange(1600) - flight[..., None]
    rir = 0.1 * rng.normal(size=since.shape) * (since > 8) * 10 ** (-3 * since / 1000) + (
        since == 0
    )
    rir = sosfilt(butter(4, [80, 1400], "bandpass", fs=RATE, output="sos"), rir)
    return ImpulseResponses(starts, ends, RATE, 0.2 * rir, 343)


ROOM, SWEEP = room(), sweep()
NOISE = 0.1 * np.random.default_rng(1).normal(size=6000)
MLS = 0.2 * (max_len_seq(11)[0] - 0.5)


def recorded(played=SWEEP, lead=0, noise=1e-5, data=ROOM):
    heard = fftconvolve(data.rir, np.pad(played, (lead, 400))[None, None], axes=2)
    return replace(data, rir=heard + noise * np.random.default_rng(2).normal(size=heard.shape))


@pytest.fixture
def read(tmp_path):
    """From a folder whose takes are matched by their order, with the sweep among them."""

    def read(takes, played=SWEEP, rate=RATE, changed=None):
        for row, take in enumerate(takes.rir):
            take = changed(take) if changed and row == 1 else take
            soundfile.write(tmp_path / f"ls{row}.wav", take.T, int(takes.sample_rate), "FLOAT")
        for name in ("sources", "receivers"):
            np.savetxt(tmp_path / f"{name}.csv", getattr(takes, name), header="x y z")
        soundfile.write(tmp_path / "sweep.wav", played, rate, "FLOAT")
        return read_data(tmp_path, sweep=tmp_path / "sweep.wav")

    return read


def error_db(data, latency=0, truth=ROOM):
    """Against the true responses, `latency` samples late, from 100 to 1300 Hz."""
    late = np.pad(truth.rir, [(0, 0), (0, 0), (latency, 0)])
    return difference_db(*(np.fft.rfft(x, RATE)[..., 100:1300] for x in (data.rir[:], late)))


def test_every_layout_of_recordings_gives_the_responses(tmp_path):
    takes = recorded()
    takes.rir[1, 1] = np.nan
    soundfile.write(
        tmp_path / "sweep.wav", np.column_stack([SWEEP, SWEEP, 0 * SWEEP]), RATE, "FLOAT"
    )
    for path in write_every_format(recorded(), tmp_path / "whole").values():
        assert error_db(read_data(path, sweep=str(tmp_path / "sweep.wav"))) < -55, path
    krr_tf.write_data(takes, tmp_path / "gap.npz")
    missing = np.isnan(read_data(tmp_path / "gap.npz", sweep=tmp_path / "sweep.wav").rir[:])
    assert missing[1, 1].all() and missing.any(2).sum() == 1


def test_the_division_agrees_with_pyfar(read):
    pyfar = pytest.importorskip("pyfar")
    takes = recorded(noise=0)
    heard, played = (pyfar.Signal(x, RATE) for x in (takes.rir, SWEEP))
    played = pyfar.dsp.pad_zeros(played, heard.n_samples - played.n_samples)
    inverse = pyfar.dsp.RegularizedSpectrumInversion.from_frequency_range(played, (30, 1800))
    theirs = np.fft.irfft(np.fft.rfft(heard.time) * inverse.invert.freq_raw, heard.n_samples)
    theirs = theirs[..., :1600]
    assert error_db(read(takes), truth=replace(ROOM, rir=theirs)) < -60


@pytest.mark.parametrize(
    ("played", "band"),
    [
        (SWEEP, (30, 1800)),
        (sweep(60, 1500)[::-1], (60, 1500)),
        (0.5 * chirp(np.arange(8000) / RATE, 50, 2, 1700, phi=-90), (50, 1700)),
        (NOISE, (0, 2000)),
        (MLS, (0, 2000)),
    ],
)
def test_any_excitation_works_and_shows_its_band(read, played, band):
    padded = np.pad(played, 1000)
    data = read(recorded(padded), padded)
    assert error_db(data) < -45
    assert data.sweep.band == pytest.approx(band, rel=0.03, abs=12)


@pytest.mark.parametrize(("second", "third"), [(0.04, 0.03), (0.2, 0)])
def test_harmonics_are_measured_and_cut_off_with_the_lead_in(read, second, third):
    data = read(recorded(distorted(SWEEP, second, third), lead=3130))
    assert data.sweep.distortion_percent == pytest.approx(100 * np.hypot(second, third), rel=0.1)
    assert "A lead-in of 3000 samples (0.75 s) is cut off." in data.notes
    assert error_db(data, 130) < -55


def test_responses_end_in_their_noise_whose_level_is_told(read):
    quiet, loud = read(recorded()), read(recorded(noise=0.01))
    noise = loud.rir[:] - ROOM.rir[..., : loud.rir.shape[2]]
    assert loud.sweep.snr_db == pytest.approx(
        10 * np.log10(np.sum(ROOM.rir**2) / np.sum(noise**2)), abs=2
    )
    assert loud.sweep.distortion_percent is None
    assert np.sum(ROOM.rir[..., loud.rir.shape[2] :] ** 2) < np.sum(noise**2) / 10
    assert loud.rir.shape[2] <= 0.3 * RATE < quiet.rir.shape[2]


@pytest.mark.parametrize("rate", [44100, 48000])
def test_a_sweep_at_another_rate_is_resampled(read, rate):
    data = read(recorded(), sweep(rate=rate), rate)
    assert error_db(data) < -55 and any(f"resampled from {rate} Hz" in x for x in data.notes)


@pytest.mark.parametrize("in_file", [False, True])
def test_repeats_within_a_take_are_averaged(read, in_file):
    four = np.tile(np.pad(SWEEP, (0, 2000)), 4)
    once = error_db(read(recorded(noise=0.01)))
    data = read(recorded(four, noise=0.01), four if in_file else SWEEP)
    assert error_db(data) == pytest.approx(once - 6, abs=1)
    assert "Repeats within a take, up to 4, are averaged." in data.notes


def test_repeats_a_fraction_of_a_sample_apart_or_without_a_pause(read):
    spectrum = np.fft.rfft(SWEEP, 24000)
    again = np.fft.irfft(spectrum * (1 + np.exp(-2j * np.pi * np.fft.rfftfreq(24000) * 11000.4)))
    assert error_db(read(recorded(again))) < -50
    takes = recorded(np.tile(MLS, 4))
    assert error_db(read(replace(takes, rir=takes.rir[..., : 4 * len(MLS)]), MLS)) < -50


@pytest.mark.parametrize(
    ("played", "cause"),
    [
        (sweep(seconds=1.5), r"ls0\.wav leaves no impulse response .*sweep\.wav"),
        (sweep(seconds=2.2), r"ls0\.wav leaves no impulse response"),
        (sweep(high=1400), r"ls0\.wav leaves no impulse response"),
        (NOISE, r"ls0\.wav leaves no impulse response"),
        (np.sin(np.arange(8000)), r"sweep\.wav is a tone of 637 Hz"),
        (0 * SWEEP, r"sweep\.wav is silent"),
        (np.eye(500)[9], r"sweep\.wav sounds for only 1 "),
        (np.column_stack([SWEEP, SWEEP[::-1]]), r"sweep\.wav has 2 channels that differ"),
    ],
)
def test_the_wrong_file_is_refused(read, played, cause):
    with pytest.raises(KrrError, match=cause):
        read(recorded(), played)


def test_what_is_no_recording_is_refused(read, tmp_path):
    with pytest.raises(KrrError, match=r"ls0\.wav holds impulse responses already"):
        read(ROOM)
    krr_tf.write_data(small_spectra(), tmp_path / "atf.npz")
    with pytest.raises(KrrError, match=r"atf\.npz holds transfer functions"):
        read_data(tmp_path / "atf.npz", sweep=tmp_path / "sweep.wav")
    with pytest.raises(KrrError, match=r"other\.wav does not exist"):
        read_data(tmp_path, sweep=tmp_path / "other.wav")


@pytest.mark.parametrize(
    ("changed", "cause", "kept"),
    [
        (lambda x: x[:, :6000], "ends 0.51 s before the sweep does", False),
        (lambda x: x[:, 2000:], "begins 0.49 s after the sweep does", False),
        (lambda x: 0 * x, "is silent", False),
        (lambda x: NOISE * [[1], [-1]], "leaves no impulse response", False),
        (lambda x: np.delete(x, np.s_[4500:4521], 1), r"has a gap at 1\.1[23] s", False),
        (lambda x: np.insert(x, [6100] * 16, 0, 1), r"has a gap at 1\.5[23] s", False),
        (lambda x: x[:, :7900], "ends 0.03.* cuts off the room's decay", True),
        (lambda x: x.clip(-0.15, 0.15), "is clipped", True),
    ],
)
def test_a_take_with_a_fault_is_named(read, changed, cause, kept):
    with pytest.warns(KrrWarning, match=rf"ls1\.wav {cause}") as caught:
        data = read(recorded(), changed=changed)
    assert len(caught) == 1 and str(caught[0].message) in data.notes
    assert np.isfinite(data.rir[:]).all((1, 2)).tolist() == [True, kept, True]
    assert error_db(krr_tf.select(data, [0, 2]), truth=krr_tf.select(ROOM, [0, 2])) < -55


def test_takes_of_a_recorder_that_was_started_by_hand_are_placed_by_their_arrival(read):
    data = read(recorded(), changed=lambda x: np.pad(x, [(0, 0), (3001, 0)]))
    peaks = [np.abs(x).argmax(2) for x in (data.rir[:], ROOM.rir)]
    assert np.ptp(peaks[0] - peaks[1]) <= 1
    assert any("share no time reference" in note for note in data.notes)


def test_memory_does_not_grow_with_the_number_of_takes(tmp_path, monkeypatch):
    monkeypatch.setattr("krr_tf.measurements.records.PIECE_BYTES", 2**17)
    soundfile.write(tmp_path / "sweep.wav", SWEEP, RATE, "FLOAT")
    peaks = []
    for count in (4, 4, 24):
        folder = tmp_path / str(len(peaks))
        write_wav_sources(folder, recorded(data=room(count, 8)))
        tracemalloc.start()
        for _ in pieces(read_data(folder, sweep=tmp_path / "sweep.wav")):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 1600 * 8 * 3  # the responses of three of the twenty more


def test_recordings_give_the_model_that_their_responses_give(read, tmp_path, responses_model):
    played = sweep(20, 950, rate=2000)
    train, test = box_responses(14, 14), box_responses(3, 3, seed=1)
    data = read(recorded(distorted(played, 0.04, 0.03), 1234, 0, train), played, 2000)
    model = krr_tf.fit(data, kernel="uniform", max_frequency=600, reg=1e-5)
    with pytest.warns(KrrWarning, match="134 samples sooner"):
        ours = krr_tf.evaluate(model, test)
    assert ours.pooled_nmse_db < krr_tf.evaluate(responses_model, test).pooled_nmse_db + 0.5


def test_the_commands_take_the_sweep(read, tmp_path, monkeypatch):
    read(recorded(distorted(SWEEP, 0.05, 0)))
    monkeypatch.chdir(tmp_path)
    run = CliRunner().invoke
    summary = json.loads(run(app, "inspect . --sweep sweep.wav --json").stdout)
    notes = " ".join(summary["notes"])
    assert "The sweep covers 2" in notes and "distortion is 5." in notes and "SNR" in notes
    assert run(app, "calibrate . --sweep sweep.wav --out out.npz").exit_code == 0
    assert read_data("out.npz").rir.shape[2] == summary["length"] < len(SWEEP) / 2
    refused = run(app, "calibrate . --sweep sweep.wav --out sweep.wav --overwrite").exception
    assert isinstance(refused, KrrError) and "input" in str(refused)
