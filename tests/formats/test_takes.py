"""Takes of a file with timing chirps, on the recorder's own clock."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, fftconvolve, resample_poly, sosfilt

import krr_tf
from krr_tf import KrrError, KrrWarning, read_data
from tests.formats.test_sweeps import RATE, SWEEP
from tests.rooms import difference_db
from tests.takes import by_recorder, played_file, swept, write_pairs, write_takes

pytestmark = pytest.mark.filterwarnings("error::krr_tf.KrrWarning", "error::RuntimeWarning")
PLAYED = played_file(swept(30, 1800, 2, RATE), swept(700, 1700, 0.3, RATE, "linear"), RATE)


def room(rate=RATE, decay=0.25, seconds=0.4):
    """Three sources and four receivers a metre apart, with direct sounds between the samples."""
    rng = np.random.default_rng(0)
    sources, receivers = rng.uniform(2, 3.5, (3, 3)), rng.uniform(0, 1, (4, 3))
    flights = np.linalg.norm(sources[:, None] - receivers, axis=2)[..., None] / 343
    since = np.arange(round(seconds * rate)) / rate - flights
    pulse = np.sinc(3200 * since) * np.exp(-((since / 0.002) ** 2))
    late = 0.05 * rng.normal(size=since.shape) * (since > 0.004) * 10 ** (-3 * since / decay)
    late = sosfilt(butter(6, 1400, fs=rate, output="sos"), late)
    return krr_tf.ImpulseResponses(sources, receivers, rate, 0.2 * (pulse + late), 343)


ROOM = room()


def error_db(data, truth=ROOM, band=slice(100, 1300)):
    """At the best common delay."""
    ours, true = (np.fft.rfft(x.rir[:], int(x.sample_rate))[..., band] for x in (data, truth))
    hertz, cross = np.arange(band.start, band.stop), np.nansum(ours * true.conj(), (0, 1))
    delay = np.fft.irfft(np.r_[np.zeros(band.start), cross], 2**21).argmax() / 2**21
    return difference_db(
        np.nan_to_num(ours * np.exp(2j * np.pi * hertz * delay) - true) + true, true
    )


def read(folder):
    return read_data(folder, sweep=folder / "played.wav")


@pytest.mark.parametrize("ppm", [0, 5, -50, 150])
@pytest.mark.parametrize("channels", [1, 2])
def test_chirps_give_each_take_its_time_and_its_clock(tmp_path, ppm, channels):
    folder = write_takes(tmp_path / "takes", ROOM, PLAYED, ppm=ppm)
    soundfile.write(
        folder / "played.wav", PLAYED if channels > 1 else PLAYED.sum(1), RATE, "PCM_16"
    )
    data = read(folder)
    assert error_db(data) < -38
    assert data.sweep.distortion_percent == pytest.approx(3, rel=0.15)
    assert any(f"clock is {abs(ppm)} ppm" in note for note in data.notes) == bool(ppm)


def test_a_loudspeakers_own_delay_is_kept_only_by_a_fixed_reference(tmp_path):
    late = replace(ROOM, rir=np.array([np.roll(x, 9 * i, 1) for i, x in enumerate(ROOM.rir)]))
    assert error_db(read(write_takes(tmp_path / "fixed", late, PLAYED)), late) < -35
    for name, played, note in (
        ("own", PLAYED, "that is measured"),
        ("none", PLAYED * [1, 0], "no time"),
    ):
        data = read(write_takes(tmp_path / name, late, played, None, ppm=0))
        assert error_db(data) < -30 and any(note in x for x in data.notes)


def test_takes_that_share_a_clock_keep_it_and_those_that_start_a_little_apart_do_not(tmp_path):
    together = read(write_takes(tmp_path / "together", ROOM, PLAYED, ppm=0, lead=0))
    assert np.abs(together.rir[:].argmax(2) - ROOM.rir.argmax(2) - 40).max() == 0
    apart = read(write_takes(tmp_path / "apart", ROOM, PLAYED * [1, 0], ppm=0, lead=0.04))
    assert error_db(apart) < -30


def test_a_subwoofer_is_timed_by_the_chirps_of_a_louder_loudspeaker(tmp_path):
    rate, wide = 16000, room(16000)
    wide.rir[:] += 0.2 * (wide.rir == wide.rir.max(2, keepdims=True))  # so that it has treble
    sub = replace(wide, rir=sosfilt(butter(4, 120, fs=rate, output="sos"), wide.rir))
    played = played_file(swept(10, 7500, 3, rate), swept(3000, 7000, 0.3, rate, "linear"), rate)
    rng = np.random.default_rng(0)

    def write(path, row, column):
        heard = fftconvolve(played.T, [sub.rir[row, column], wide.rir[0, column]], axes=1).sum(0)
        take = by_recorder(heard, rng.uniform(0.1, 1), 40, rate)
        soundfile.write(f"{path}.wav", take + 1e-4 * rng.normal(size=len(take)), rate, "FLOAT")

    soundfile.write(write_pairs(tmp_path / "takes", sub, write) / "played.wav", played, rate)
    assert error_db(read(tmp_path / "takes"), sub, slice(25, 120)) < -27


def test_chirps_that_the_takes_cannot_hold_are_passed_over(tmp_path):
    folder = write_takes(tmp_path / "takes", ROOM, PLAYED * [1, 0], ppm=0, lead=0)
    high = played_file(np.zeros(96000), swept(5000, 20000, 0.3, 48000), 48000)[:, 1]
    soundfile.write(
        folder / "played.wav", resample_poly(PLAYED[:, 0], 12, 1) + high, 48000, "FLOAT"
    )
    assert error_db(read(folder)) < -40


@pytest.mark.parametrize("lost", [1, 11])
def test_a_buffer_that_is_lost_in_a_pause_shows_in_the_chirps(tmp_path, lost):
    folder = write_takes(tmp_path / "takes", ROOM, PLAYED, lead=0)
    take = soundfile.read(path := folder / "sub1_seat2.wav")[0]
    soundfile.write(path, np.delete(take, np.s_[3000 : 3000 + lost]), RATE, "FLOAT")
    with pytest.warns(KrrWarning, match=r"sub1_seat2\.wav has a gap between its chirps"):
        data = read(folder)
    assert np.isnan(data.rir[:][1, 2]).all() and error_db(data) < -38


def in_turn(folder, order, played, table, pause=0.7, data=ROOM):
    """One take of all receivers."""
    takes = [fftconvolve(data.rir[i], np.pad(SWEEP, (0, 8000))[None], axes=1) for i in order]
    period = len(SWEEP) + round(pause * RATE)
    whole = sum(
        np.pad(x, [(0, 0), (400 + i * period, (len(order) - i) * period)])
        for i, x in enumerate(takes)
    )
    soundfile.write(folder / "take.wav", whole.T, RATE, "FLOAT")
    soundfile.write(folder / "played.wav", played, RATE, "FLOAT")
    np.savetxt(folder / "receivers.csv", data.receivers, header="x y z")
    rows = "".join("take.wav,{},{},{}\n".format(*data.sources[i]) for i in table)
    (folder / "sources.csv").write_text("file,x,y,z\n" + rows)
    return folder


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 0, 1, 1, 2, 2]])
@pytest.mark.parametrize("whole", [False, True])
def test_loudspeakers_may_play_in_turn(tmp_path, order, whole):
    quiet = replace(ROOM, rir=ROOM.rir * np.array([1, 0.1, 0.5])[:, None, None])
    each = np.kron(np.eye(3)[order], np.pad(SWEEP, (0, 2800))[:, None])
    data = read(in_turn(tmp_path, order, each if whole else SWEEP, range(3), data=quiet))
    for row in range(3):
        assert error_db(*(krr_tf.select(x, [row]) for x in (data, quiet))) < -35
    assert error_db(data, quiet) < (-45 if whole else -30)


def test_a_table_of_pairs_may_name_a_take_for_each_turn(tmp_path):
    in_turn(tmp_path, [1, 0], SWEEP, [0, 1])
    rows = [f"take.wav,{channel},{row},{channel}" for row in (1, 0) for channel in range(4)]
    (tmp_path / "pairs.csv").write_text("\n".join(["file,channel,source,receiver", *rows]))
    assert error_db(read(tmp_path), krr_tf.select(ROOM, [0, 1])) < -30
    with pytest.raises(KrrError, match="already listed"):
        read_data(tmp_path)


def test_playings_that_differ_are_never_averaged(tmp_path):
    with pytest.warns(KrrWarning, match=r"take\.wav has a playing at 0\.1 s that differs"):
        data = read(in_turn(tmp_path, [1, 0, 0], SWEEP, [0]))
    assert error_db(data, krr_tf.select(ROOM, [0])) < -50
    with pytest.raises(KrrError, match=r"holds 3 whole playing.* listed in 2 rows"):
        read(in_turn(tmp_path, [0, 1, 2], SWEEP, [0, 1]))


def test_repeats_may_overlap_a_halls_decay_until_their_responses_do(tmp_path):
    hall = krr_tf.select(room(decay=1.2, seconds=1.5), [0])
    assert error_db(read(in_turn(tmp_path, [0] * 3, SWEEP, [0], 0.3, hall)), hall) < -45
    church = krr_tf.select(room(decay=5, seconds=4), [0])
    with pytest.warns(KrrWarning, match=r"repeats every 2\.3 s, sooner than the room decays"):
        read(in_turn(tmp_path, [0] * 3, SWEEP, [0], 0.3, church))
