import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krr_tf.errors import KrrError
from krr_tf.formats.reading import read_data
from tests.formats.samples import CARTESIAN, SPHERICAL, write_sofa

BASE = {
    "ListenerPosition": ("IC", [[1, 2, 3]], CARTESIAN),
    "ReceiverPosition": ("RC", [[0.1, 0, 0], [0, 0.2, 0.3]], CARTESIAN),
    "SourcePosition": ("MC", [[0, 0, 0], [1, 0, 0]], CARTESIAN),
    "Data.IR": ("MRN", np.arange(1, 13).reshape(2, 2, 3)),
    "Data.SamplingRate": ("I", [8000]),
}


@pytest.fixture
def sofa(tmp_path):
    def write(changes, name="room.sofa", kind="FIR"):
        variables = {key: value for key, value in (BASE | changes).items() if value is not None}
        write_sofa(tmp_path / name, "GeneralFIR 1.0", kind, variables)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("view", "up", "expected"),
    [
        (([[0, 1, 0]], CARTESIAN), [0, 0, 1], [[1, 2.1, 3], [0.8, 2, 3.3]]),
        (([[90, 0, 1]], SPHERICAL), [0, 0, 1], [[1, 2.1, 3], [0.8, 2, 3.3]]),
        (([[0, 0, 1]], CARTESIAN), [-1, 0, 0], [[1, 2, 3.1], [0.7, 2.2, 3]]),
        (([[0, 0, 1]], SPHERICAL), [90, 0, 1], [[1.1, 2, 3], [1, 2.3, 2.8]]),
    ],
)
def test_receivers_turn_with_the_listener(sofa, view, up, expected):
    data = read_data(sofa({"ListenerView": ("IC", *view), "ListenerUp": ("IC", [up])}))
    assert_allclose(data.receivers, expected)


def test_a_moved_array_leaves_missing_pairs(sofa):
    data = read_data(sofa({"ListenerPosition": ("MC", [[0, 0, 1], [0, 0, 2]], CARTESIAN)}))
    assert_allclose(data.receivers[:, 2], [1, 1.3, 2, 2.3])
    assert_array_equal(data.rir[:][..., 0], [[1, 4, np.nan, np.nan], [np.nan, np.nan, 7, 10]])


def test_repeats_are_averaged_and_coincident_channels_kept(sofa):
    same = {"SourcePosition": ("IC", [[90, 0, 2]], SPHERICAL), "ReceiverPosition": None}
    data = read_data(sofa(same))
    assert_allclose(data.sources, [[0, 2, 0]], atol=1e-15)
    assert_array_equal(data.rir[:], [[[4, 5, 6], [7, 8, 9]]])
    assert "averaged" in data.notes[0]


@pytest.mark.parametrize(("axes", "kind"), [("MRNE", "FIR-E"), ("MREN", "FIRE")])
@pytest.mark.parametrize("named", [True, False])
def test_measurements_of_several_emitters(sofa, monkeypatch, axes, kind, named):
    monkeypatch.setattr("krr_tf.measurements.records.PIECE_BYTES", 150)
    values = np.arange(24.0).reshape(2, 2, 2, 3)
    changes = {
        "EmitterPosition": ("ECI", [[[0], [0], [0]], [[0], [0], [1]]], CARTESIAN),
        "Data.IR": (axes, np.einsum(f"MERN->{axes}", values)),
    }
    path = sofa(changes, kind=kind)
    if not named:
        with h5py.File(path, "r+") as file:
            for name in BASE | changes:
                del file[name].attrs["DIMENSION_LIST"]
    data = read_data(path)
    assert_array_equal(data.sources, [[0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 1]])
    assert_array_equal(data.rir[1:], values.reshape(4, 2, 3)[1:])


def test_whole_delays_shift_the_samples(sofa):
    data = read_data(sofa({"Data.Delay": ("IR", [[0, 2]])}))
    assert_array_equal(data.rir[:1], [[[1, 2, 3, 0, 0], [0, 0, 4, 5, 6]]])


def test_fractional_delays_are_interpolated(sofa):
    def pulse(length, delay):
        return np.exp(-(((np.arange(length) - 20 - delay) / 4) ** 2))

    changes = {
        "Data.IR": ("MRN", np.tile(pulse(40, 0), (2, 2, 1))),
        "Data.Delay": ("MR", [[0, 0], [2.5, 0]]),
    }
    assert_allclose(read_data(sofa(changes)).rir[1:][0, 0], pulse(43, 2.5), atol=1e-8)


@pytest.mark.parametrize(("temperature", "speed"), [(293.15, 343.2), (20, 343.2), (0, None)])
def test_temperature_gives_the_sound_speed(sofa, temperature, speed):
    data = read_data(sofa({"RoomTemperature": ("I", [temperature])}))
    assert data.sound_speed == pytest.approx(speed, abs=0.05)


def test_without_a_source_position_each_measurement_is_a_source(sofa):
    data = read_data(sofa({"SourcePosition": None}))
    assert not data.sources_known
    assert_array_equal(data.rir[:], BASE["Data.IR"][1])


def test_measurements_never_written_are_missing(sofa):
    values = np.ma.masked_greater(BASE["Data.IR"][1].astype(float), 9)
    assert_array_equal(read_data(sofa({"Data.IR": ("MRN", values)})).rir[:][1, :, 0], [7, np.nan])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ReceiverPosition": ("IC", [[0, 0, 1]], {"Type": "spherical harmonics"})}, "channels"),
        ({"ReceiverPosition": ("XC", np.ones((5, 3)))}, "ReceiverPosition has shape"),
        ({"ListenerPosition": ("IC", [[0, 0, 1]], {"Units": "furlong"})}, "furlong"),
        ({"ListenerPosition": None}, "ListenerPosition or ReceiverPosition is absent"),
        ({"ListenerView": ("IC", [[0, 0, 0]])}, "give no orientation"),
        ({"Data.SamplingRate": ("M", [8000, 16000])}, "mixes sample rates of 8000 and 16000"),
        ({"Data.Delay": ("IR", [[0, -1]])}, "Data.Delay is negative"),
        ({"Data.Delay": ("IR", [[0, 1e12]])}, "too large"),
        ({"Data.IR": None}, "no variable Data.IR"),
    ],
)
def test_refusals_name_the_cause(sofa, changes, cause):
    with pytest.raises(KrrError, match=f"room.sofa.*{cause}"):
        read_data(sofa(changes))


def test_a_folder_must_have_one_rate(sofa):
    sofa({}, "a.sofa")
    path = sofa({"Data.SamplingRate": ("I", [16000])}, "b.sofa")
    with pytest.raises(KrrError, match=r"b.sofa has a sample rate of 16000 Hz, but a.sofa"):
        read_data(path.parent)


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("libmysofa_GeneralFIR-E", (2, 2, 256)),
        ("pyfar_GeneralFIR", (1, 2, 8800)),
        ("pyfar_GeneralTF", "0 Hz is listed 8800 times"),
        ("sofar_GeneralFIRE", (1, 1, 1)),
        ("sofar_MultiSpeakerBRIR", (1, 2, 1)),
        ("sofar_SingleRoomDRIR", (1, 1, 1)),
        ("sofar_SingleRoomSRIR_invalid-DataType", "DataType is 'invalid-value'"),
    ],
)
def test_files_of_other_programs(shared, name, outcome):
    path = shared / "sofa" / f"{name}.sofa"
    if isinstance(outcome, str):
        with pytest.raises(KrrError, match=outcome):
            read_data(path)
    else:
        rir = read_data(path).rir[:]
        assert rir.shape == outcome
        assert np.isfinite(rir).all()
