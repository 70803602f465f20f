import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from krr_tf.errors import KrrError
from krr_tf.formats.reading import read_data

TWO = "x,y,z\n0,1,0\n0,2,0\n"
THREE = "x,y,z\n1,0,0\n2,0,0\n3,0,0\n"
NAMED = "file,x,y,z\na.wav,1,0,0\nb.wav,2,0,0\n"
NAN = np.nan


@pytest.fixture
def folder(tmp_path):
    """Fill a folder with sounds, each a list of channels, and with tables."""

    def fill(sounds, **tables):
        for name, channels in sounds.items():
            soundfile.write(tmp_path / name, np.array(channels, float).T, 8000, "FLOAT")
        for stem, text in tables.items():
            (tmp_path / f"{stem}.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path

    return fill


def test_the_office_matches_its_files(shared):
    office = shared / "measured" / "office"
    data = read_data(office)
    assert (data.rir.shape, data.sample_rate) == ((9, 32, 48000), 48000)
    assert data.full_scale == 32767 / 32768
    assert_array_equal(data.receivers[2], [0, 0.06, 0])
    assert_array_equal(data.rir[3:4][0].T, soundfile.read(office / "rir_source_4.wav")[0])


def test_short_files_are_padded_and_stray_ones_reported(folder):
    sounds = {"a.wav": [[1], [2]], "b.wav": [[3, 4], [5, 6]], "sweep.wav": [[0]]}
    data = read_data(folder(sounds, sources=NAMED, receivers=TWO))
    assert_array_equal(data.rir[:], [[[1, 0], [2, 0]], [[3, 4], [5, 6]]])
    assert "sweep.wav" in data.notes[0]
    assert "padded" in data.notes[1]
    assert data.full_scale is None


@pytest.mark.parametrize(
    ("sounds", "tables", "expected"),
    [
        ({"S0R1.wav": [[1]], "S2R0.wav": [[2]]}, {}, [[NAN, 1], [NAN, NAN], [2, NAN]]),
        ({"mic2-ls1.wav": [[1]], "mic1-ls3.wav": [[2]]}, {}, [[NAN, 1], [NAN, NAN], [2, NAN]]),
        (
            {"a.wav": [[1]], "b.wav": [[2]], "c.wav": [[4]]},
            {
                "pairs": "file,source,mic\na,3,left\nb,1,Right\nc,1,right",
                "receivers": "name,x,y,z\nleft,0,1,0\nright,0,2,0",
            },
            [[NAN, 3], [NAN, NAN], [1, NAN]],
        ),
        (
            {"10.wav": [[5], [6]], "2.wav": [[3], [4]], "1.wav": [[1], [2]]},
            {"receivers": "channel,x,y,z\n2,0,1,0\n1,0,2,0"},
            [[2, 1], [4, 3], [6, 5]],
        ),
        (
            {"a.wav": [[1], [2]], "b.wav": [[3], [4]]},
            {"sources": "Datei;x;y;z\nb.wav;1;0;0\na.wav;2;0;0"},
            [[3, 4], [1, 2]],
        ),
        (
            {"a.wav": [[1], [2], [3]], "b.wav": [[4], [5], [6]]},
            {"receivers": NAMED},
            [[1, 4], [2, 5], [3, 6]],
        ),
    ],
)
def test_each_channel_finds_its_pair(folder, sounds, tables, expected):
    data = read_data(folder(sounds, **({"sources": THREE, "receivers": TWO} | tables)))
    assert_array_equal(data.rir[:][..., 0], expected)


def test_repeats_of_a_pair_are_averaged_with_a_note(folder):
    pairs = "file,sx,sy,sz,rx,ry,rz\na.wav,1,0,0,0,1,0\nb.wav,1,0,0,-0,1,0"
    data = read_data(folder({"a.wav": [[1]], "b.wav": [[2]]}, pairs=pairs))
    assert_array_equal(data.rir[:], [[[1.5]]])
    assert "averaged" in data.notes[0]


def test_a_repeat_that_is_nan_leaves_the_other(folder):
    pairs = "file,sx,sy,sz,rx,ry,rz\na.wav,1,0,0,0,1,0\nb.wav,1,0,0,0,1,0"
    data = read_data(folder({"a.wav": [[NAN]], "b.wav": [[2]]}, pairs=pairs))
    assert_array_equal(data.rir[:], [[[2]]])


def test_sources_with_labels_and_angles_but_no_positions_stay_apart(folder):
    pairs = "file,source,source_yaw,rx,ry,rz\na.wav,left,30,0,1,0\nb.wav,right,30,0,1,0"
    data = read_data(folder({"a.wav": [[1]], "b.wav": [[2]]}, pairs=pairs))
    assert_array_equal(data.rir[:], [[[1]], [[2]]])


@pytest.mark.parametrize("tables", [{}, {"sources": "file,x,y,z\na.wav,,,"}])
def test_a_source_may_have_no_position(folder, tables):
    data = read_data(folder({"a.wav": [[1], [2]]}, receivers=TWO, **tables))
    assert not data.sources_known
    assert_array_equal(data.rir[:], [[[1], [2]]])


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Süd.wav", "Süd.wav".encode("cp1252")),
        ("зал.wav", "зал.wav".encode()),
        ("Su\N{COMBINING DIAERESIS}d.WAV", "süd.wav".encode()),
        ("a.wav", rb"C:\Users\me\a.wav"),
    ],
)
def test_file_names_from_another_computer(folder, name, written):
    sources = b"file,x,y,z\n" + written + b",1,0,0"
    data = read_data(folder({name: [[1], [2]]}, sources=sources, receivers=TWO))
    assert_array_equal(data.rir[:], [[[1], [2]]])


def test_a_name_in_another_code_page_is_refused_with_the_remedy(folder):
    sources = "file,x,y,z\nзал.wav,1,0,0".encode("cp1251")  # noqa: RUF001
    with pytest.raises(KrrError, match=r"sources\.csv, line 2: .* save the table as UTF-8"):
        read_data(folder({"зал.wav": [[1], [2]]}, sources=sources, receivers=TWO))


@pytest.mark.parametrize(
    ("sounds", "tables", "cause"),
    [
        ({"a.wav": [[1]]}, {"receivers": TWO}, "a.wav has 1 channel, but receivers.csv lists 2"),
        ({"a.wav": [[1]]}, {}, "has no receivers.csv"),
        (
            {"a.wav": [[1]]},
            {"sources": NAMED, "receivers": TWO},
            "line 3: there is no file 'b.wav'",
        ),
        ({"a.wav": [[1]]}, {"sources": THREE, "receivers": TWO}, "1 sound files for 3 sources"),
        ({"s1_r1.wav": [[1]]}, {"receivers": TWO}, "counted from 0 or from 1"),
        ({"s1_r5.wav": [[1]]}, {"receivers": TWO}, "s1_r5.wav is of receiver '5'"),
        ({"s1_r2.wav": [[1], [2]]}, {"receivers": TWO}, "one pair must have one"),
        ({"a.wav": [[]]}, {"receivers": TWO}, "a.wav is empty"),
    ],
)
def test_a_folder_that_disagrees_with_itself(folder, sounds, tables, cause):
    with pytest.raises(KrrError, match=cause):
        read_data(folder(sounds, **tables))


def test_mixed_sample_rates(folder):
    path = folder({"a.wav": [[1], [2]]}, sources=NAMED, receivers=TWO)
    soundfile.write(path / "b.wav", np.zeros((1, 2)), 44100)
    with pytest.raises(KrrError, match=r"b.wav has a sample rate of 44100 Hz, but a.wav has 8000"):
        read_data(path)
