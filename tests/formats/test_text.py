"""REW's exports, FRD files and microphones' calibrations."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, freqz, lfilter

import krr_tf
from krr_tf import KrrError, read_data
from tests.formats.test_takes import RATE, ROOM, error_db
from tests.rooms import difference_db
from tests.takes import impulse_text, spectrum_text, write_pairs

pytestmark = pytest.mark.filterwarnings("error::krr_tf.KrrWarning", "error::RuntimeWarning")
HERTZ = np.arange(8, 1500) * 1.25
SPECTRA = np.fft.rfft(ROOM.rir, 3200)[..., 8:1500]
FLIGHTS = np.linalg.norm(ROOM.sources[:, None] - ROOM.receivers, axis=2) / 343
ZEROS = {
    "using a loopback as a": 0 * FLIGHTS,
    "using an acoustic": FLIGHTS[[0, 0, 0]],
    "with no": ROOM.rir.argmax(2) / RATE,
}


def exported(folder, text, changed=str, encoding="utf-8"):
    def write(path, row, column):
        path.with_suffix(".txt").write_bytes(changed(text(row, column)).encode(encoding))

    return write_pairs(folder / "exports", ROOM, write)


def impulse(row, column, reference="using a loopback as a", normalised=False):
    lead = RATE - 7 * column  # REW puts each peak a second in
    start = -lead / RATE - ZEROS[reference][row, column]
    return impulse_text(
        np.pad(ROOM.rir[row, column], (lead, 0)), RATE, start, reference, normalised
    )


def spectrum(row, column, reference="using a loopback as a", **more):
    turn = np.exp(2j * np.pi * HERTZ * ZEROS[reference][row, column])
    return spectrum_text(HERTZ, SPECTRA[row, column] * turn, reference, **more)


def as_saved(text):
    return text.replace(".", ",").replace("\n", "\r\n")


@pytest.mark.parametrize(
    "saved", [(str, "utf-8"), (as_saved, "utf-16"), (lambda x: x.replace("\n", "\r"), "utf-8")]
)
def test_impulse_responses_keep_their_level_and_start_time(tmp_path, saved):
    data = read_data(exported(tmp_path, lambda *x: impulse(*x, normalised=sum(x) % 2), *saved))
    assert data.sample_rate == RATE and difference_db(data.rir[:], ROOM.rir) < -100


def test_data_offsets_match_the_levels_of_files(tmp_path):
    louder = exported(tmp_path, impulse) / "sub1_seat1.txt"
    louder.write_text(louder.read_text().replace("117.0 //", "137.0 //"))
    rir = read_data(louder.parent).rir[:]
    assert np.allclose(rir[1, 1], 10 * ROOM.rir[1, 1]) and np.allclose(rir[0], ROOM.rir[0])


@pytest.mark.parametrize("separator", [" ", "\t", ", ", ",", ";", "comma"])
def test_frequency_responses_keep_their_level_and_phase(tmp_path, separator):
    changed = as_saved if separator == "comma" else lambda x: x.replace(" ", separator)
    folder = exported(tmp_path, spectrum, lambda x: x[: (n := x.index("* Freq"))] + changed(x[n:]))
    data = read_data(folder)
    assert np.allclose(data.frequencies, HERTZ)
    assert difference_db(data.atf, np.moveaxis(SPECTRA, 2, 0)) < -80


@pytest.mark.parametrize("reference", ["using an acoustic", "with no"])
@pytest.mark.parametrize("text", [impulse, spectrum])
def test_the_time_of_flight_that_rew_took_out_is_put_back(tmp_path, text, reference):
    data = read_data(exported(tmp_path, lambda *x: text(*x, reference)))
    if text is spectrum:
        rir = np.fft.irfft(np.pad(np.moveaxis(data.atf, 0, 2), [(0, 0), (0, 0), (8, 0)]), 3200)
        data = replace(ROOM, rir=rir)
    assert error_db(data) < -30


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (spectrum(0, 0, smoothing="1/48 octave"), r"is smoothed \(1/48 octave\).*96 PPO"),
        ("* Freq(Hz) SPL(dB)\n20 70\n30 71\n", "has no phase"),
        (spectrum_text(HERTZ, np.abs(SPECTRA[0, 0])), "has no phase"),
        (spectrum(0, 0).replace("SPL(dB)", "Level(V)"), "is not in decibels"),
        (spectrum(0, 0).replace("\n15.0", "\n1 5.0"), "line 10: .* is not a row"),
        (spectrum_text(HERTZ * 1.1, SPECTRA[0, 0]), "has other frequencies"),
        (impulse(0, 0), "one is an impulse response"),
        (impulse(0, 0)[:-900], "is truncated"),
        (impulse(0, 0).replace("not the min", "the min"), "minimum phase"),
        (impulse(0, 0).replace("Start time", "Time"), "gives no start time"),
    ],
    ids=lambda x: x[:24],
)
def test_what_is_no_response_is_refused_with_the_remedy(tmp_path, text, cause):
    (exported(tmp_path, spectrum) / "sub1_seat2.txt").write_text(text)
    with pytest.raises(KrrError, match=rf"sub1_seat2\.txt.*{cause}"):
        read_data(tmp_path / "exports")


def test_text_may_stand_in_a_table_beside_a_wav_file(tmp_path):
    (tmp_path / "Sofa left.txt").write_text(impulse(0, 0))
    soundfile.write(tmp_path / "middle.wav", ROOM.rir[0, 1], RATE, "FLOAT")
    (tmp_path / "receivers.csv").write_text("file,x,y,z\nSofa left,0,0,0\nmiddle.wav,1,0,0\n")
    (tmp_path / "sources.csv").write_text("x,y,z\n3,3,3\n")
    assert difference_db(read_data(tmp_path).rir[:], ROOM.rir[:1, :2]) < -100


def test_frd_files_read_back_to_their_digits(tmp_path):
    data = krr_tf.TransferFunctions(
        ROOM.sources, ROOM.receivers, HERTZ, np.moveaxis(SPECTRA, 2, 0), 340
    )
    krr_tf.write_data(data, tmp_path / "frd", format="frd")
    rows, again = (
        np.loadtxt(tmp_path / "frd/source_1_receiver_2.frd", comments="*"),
        read_data(tmp_path / "frd"),
    )
    assert np.abs(rows[:, 1] - 20 * np.log10(np.abs(SPECTRA[1, 2]))).max() <= 5.1e-5
    assert np.abs(np.log(again.atf / data.atf)).max() < 6e-6 and again.sound_speed == 340
    assert np.array_equal(again.sources, data.sources) and np.array_equal(
        again.receivers, data.receivers
    )
    with pytest.raises(KrrError, match="holds one pair"):
        krr_tf.write_data(data, tmp_path / "all.frd")
    krr_tf.write_data(krr_tf.select(data, [1], [2]), tmp_path / "one.frd")
    assert np.array_equal(np.loadtxt(tmp_path / "one.frd", comments="*"), rows)


@pytest.mark.parametrize("format", ["mono-wav", "frd"])
def test_placeholders_are_not_written_as_the_positions_of_pairs(tmp_path, format):
    data = replace(ROOM, sources=np.nan * ROOM.sources, sources_known=False)
    if format == "frd":
        atf = np.moveaxis(SPECTRA, 2, 0).copy()
        atf[:, 0, 1] = np.nan
        data = krr_tf.TransferFunctions(
            data.sources, data.receivers, HERTZ, atf, sources_known=False
        )
    krr_tf.write_data(data, tmp_path / "pairs", format=format)
    again = read_data(tmp_path / "pairs")
    assert not again.sources_known and np.array_equal(again.sources, data.sources)


def test_mono_files_lose_one_lead_in_and_no_sound(tmp_path):
    late = replace(ROOM, rir=np.pad(ROOM.rir, [(0, 0), (0, 0), (300, 0)]))
    krr_tf.write_data(late, tmp_path / "mono", format="mono-wav")
    again = read_data(tmp_path / "mono").rir[:]
    cut = late.rir.shape[2] - again.shape[2]
    assert cut > 300 and np.allclose(again, late.rir[..., cut:], atol=1e-7)
    assert np.sum(late.rir[..., :cut] ** 2) < 1e-5 * np.sum(late.rir**2)
    assert soundfile.info(tmp_path / "mono/source_2_receiver_3.wav").channels == 1


@pytest.mark.parametrize("phase", [False, True])
def test_a_microphones_response_is_divided_out(tmp_path, phase):
    b, a = butter(1, 25, "high", fs=RATE)
    b = np.convolve(b, [0.8, -0.2])
    hertz = np.geomspace(5, 1990, 300)
    own = freqz(b, a, hertz, fs=RATE)[1]
    rows = np.c_[hertz, 20 * np.log10(np.abs(own)), np.degrees(np.angle(own))][:, : 2 + phase]
    header = '"Sens Factor =-1.378dB, SERNO: 7000001"\n"Auto-generated 90-degree calibration file"'
    krr_tf.write_data(replace(ROOM, rir=lfilter(b, a, ROOM.rir)), tmp_path / "heard")
    np.savetxt(
        path := tmp_path / "heard/7000001_90deg.txt", rows, "%.4f", "\t", header=header, comments=""
    )
    ours = np.fft.rfft(read_data(tmp_path / "heard", mic_calibration=path).rir[:], 3200)[
        ..., 8:1500
    ]
    band = (HERTZ > 20) & (HERTZ < 1300)
    size = (lambda x: x[..., band]) if phase else lambda x: np.abs(x[..., band])
    assert difference_db(size(ours), size(SPECTRA)) < -45

    data = read_data(exported(tmp_path, spectrum), mic_calibration=path)
    divided = SPECTRA / freqz(b, a, HERTZ, fs=RATE)[1]
    assert difference_db(size(np.moveaxis(data.atf, 0, 2)), size(divided)) < -60
    path.write_text("20 75.0\n1000 76.0\n")
    with pytest.raises(KrrError, match="departure from a flat response"):
        read_data(tmp_path / "heard", mic_calibration=path)
