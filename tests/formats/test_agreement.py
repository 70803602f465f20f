"""What the user wrote is used, or agrees with the reading, or stops it by name."""

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from krr_tf import KrrError, read_data, read_positions
from tests.formats.samples import CARTESIAN, write_sofa

ROWS = "0.5,1.5,2.5\n0.25,1.25,2.25\n"
TWO = "x,y,z\n0,1,0\n0,2,0\n"
PAIRS = "file,sx,sy,sz,rx,ry,rz"
SQUARE = [[[1], [2]], [[3], [4]]]
NAN = np.nan


def fill(folder, sounds, tables):
    """`sounds` maps a stem to its channels, and `tables` a name to its text."""
    for stem, channels in sounds.items():
        soundfile.write(folder / f"{stem}.wav", np.array(channels, float).T, 8000, "FLOAT")
    for name, text in tables.items():
        if text is not None:
            (folder / (name if "." in name else f"{name}.csv")).write_text(text)
    return folder


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,0.5,1.5,2.5\n1,0.25,1.25,2.25",
        f"# 1/2-inch capsules on a spherical array, 30 mm apart and in metres\n{ROWS}",
        f"# xyz\n{ROWS}",
        "# in cm\nx (cm),y (cm),z (cm)\n50,150,250\n25,125,225",
        "# mics\nx,y,z\n0.5,1.5,2.5\n# mics, lower ring\n0.25,1.25,2.25",
    ],
)
def test_remarks_that_agree(tmp_path, text):
    found = read_positions(fill(tmp_path, {}, {"p": text}) / "p.csv")
    assert_allclose(found, [[0.5, 1.5, 2.5], [0.25, 1.25, 2.25]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"0,1,2\n{ROWS}", "line 1: 0,1,2 could be"),
        ("0\t1\t2\n4\t5\t6", "line 1: 0,1,2 could be"),
        (f"1,2,3\n{ROWS}", "line 1: 1,2,3 could be"),
        ('"","V1","V2","V3"\n"1",0.5,1,2', "the headings V1, V2, V3"),
        (f"# all values mm\n{ROWS}", "line 1: the title mentions mm"),
        (f"x,y,z\n# centimetres\n{ROWS}", "line 2: the comment mentions centimetres"),
        (f"# in mm\nx (m),y (m),z (m)\n{ROWS}", "mentions mm, but the columns are in m"),
        (f"# azimuth elevation radius\n# room 2\n{ROWS}", "line 1: '# azimuth"),
        (f"# XZY order\n{ROWS}", "line 1: '# XZY order' suggests"),
        (f"# x y z\n{ROWS}# z y x\n{ROWS}", "line 4: '# z y x' suggests"),
        (f"# speakers\n{ROWS}# microphones\n{ROWS}", "line 4: '# microphones' begins a second"),
        (f"x,y,z\n{ROWS}\nx,y,z\n{ROWS}", "line 5: a second table"),
        ("x,1,2,3\ny,4,5,6\nz,7,8,9", "rows are named x, y, z"),
        ("kind,x,y,z\nsource,1,2,3\nmic,4,5,6", "line 3: 'mic' is a receiver"),
        ("S1,1,2,3\nM1,4,5,6", "line 2: 'M1' is a receiver"),
    ],
)
def test_remarks_that_disagree(tmp_path, text, cause):
    with pytest.raises(KrrError, match=f"p.csv.*{cause}"):
        read_positions(fill(tmp_path, {}, {"p": text}) / "p.csv")


@pytest.mark.parametrize(
    ("sounds", "tables", "expected"),
    [
        (dict(zip(["mic1", "mic2"], SQUARE, strict=True)), {}, [[1, 3], [2, 4]]),
        (dict(zip(["ls1", "ls2"], SQUARE, strict=True)), {}, [[1, 2], [3, 4]]),
        ({"Mic 9": [[1]], "Mic 10": [[2]]}, {"sources": "1,0,0"}, [[1, 2]]),
        ({"a": [[1]], "b": [[2]]}, {"sources": None}, [[1, 2]]),
        (
            dict(zip(["ir_left", "ir_right"], SQUARE, strict=True)),
            {"sources": "name,x,y,z\nRight,1,0,0\nLeft,2,0,0"},
            [[3, 4], [1, 2]],
        ),
        (
            dict(zip(["ls01", "ls02"], SQUARE, strict=True)),
            {"sources": "Speaker 2,1,0,0\nSpeaker 1,2,0,0"},
            [[3, 4], [1, 2]],
        ),
        (
            {"s1_r1": [[1]], "s2_r2": [[2]]},
            {"receivers": "mic2,0,1,0\nmic1,0,2,0"},
            [[NAN, 1], [2, NAN]],
        ),
        (
            {"a": [[1]], "b": [[2]]},
            {"pairs": "file,source,rx_x,rx_y,rx_z\na,2,0,1,0\nb,1,0,2,0"},
            [[NAN, 2], [1, NAN]],
        ),
        (
            {"a": [[1]]},
            {"pairs": "file,tx_x,tx_y,tx_z,listener_x,listener_y,listener_z\na,0,1,0,0,2,0"},
            [[1]],
        ),
    ],
)
def test_names_that_say_which_is_which(tmp_path, sounds, tables, expected):
    data = read_data(fill(tmp_path, sounds, {"sources": TWO, "receivers": TWO} | tables))
    assert_array_equal(data.rir[:][..., 0], expected)
    assert data.sources_known == (tables.get("sources", TWO) is not None)


@pytest.mark.parametrize(
    ("stems", "tables", "cause"),
    [
        ("a b", {"speakers": TWO}, "no sources.csv, and speakers.csv is not read"),
        ("a b", {"sources.csv.txt": TWO}, "sources.csv.txt is not read"),
        ("a b", {"Lautsprecher.txt": TWO}, "Lautsprecher.txt is not read"),
        ("a b", {"Book1.xlsx": "PK"}, "Book1.xlsx is not read"),
        ("a b", {"sources": "file\na\nb", "xyz": TWO}, "has no x, y, z, and xyz.csv"),
        ("a b", {"mics": TWO, "receivers": None}, "no receivers.csv.*mics.csv"),
        ("a b", {"sources": "mic_x,mic_y,mic_z\n1,0,0\n2,0,0"}, "not those of sources"),
        ("a b", {"receivers": "name,x,y,z\nm2,0,1,0\nm1,0,2,0"}, "line 3: 'm1' follows 'm2'"),
        ("a b", {"sources": "id,x,y,z\n2,0,1,0\n1,0,2,0"}, "line 3: '1' follows '2'"),
        ("a b", {"sources": "name,x,y,z\nb,0,1,0\nc,0,2,0"}, "'b' names b.wav"),
        ("a b", {"sources": "file,x,y,z,fs\na,1,0,0,8000\nb,2,0,0,48000"}, "rate is 48000"),
        ("rec1 rec2", {"sources": TWO}, "named like receivers"),
        ("mic1 mic2 mic3", {}, "named like receivers"),
        ("ls1 ls3 sweep", {"sources": TWO + "0,3,0"}, "sweep.wav is not named like ls1.wav"),
        ("a", {"pairs": "file,p_x,p_y,p_z,rx,ry,rz\na,1,0,0,0,1,0"}, "p_x, p_y, p_z are not read"),
        ("a", {"pairs": "file,a,b,c,d,e,f\na,1,0,0,0,1,0"}, "file, a, b, c, d, e, f.*receiver_z"),
        ("a", {"pairs": "file,sx,sy,sz,px,py,pz\na,1,0,0,0,1,0"}, "receiver_x.*px, py, pz"),
        ("a", {"pairs": f"{PAIRS}\na,1,0,0,0,5,0"}, "not among those of receivers.csv"),
        ("a b c", {"pairs": "file,rx,ry,rz\na,0,1,0\nb,0,2,0\nc,0,2,0"}, "a column source"),
        (
            "a b",
            {"pairs": f"{PAIRS},source\na,1,0,0,0,1,0,left\nb,1,0,0,0,1,0,right"},
            "'right' has the position of 'left'",
        ),
        ("a", {"pairs": f"{PAIRS},channel\na,1,0,0,0,1,0,3"}, "has no channel 3"),
        ("a", {"pairs": f"{PAIRS},channel\na,1,0,0,0,1,0,1"}, "from 0 or from 1"),
        ("a", {"pairs": f"{PAIRS},ch\na,1,0,0,0,1,0,0\na,1,0,0,0,2,0,0"}, "already listed"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, stems, tables, cause):
    fill(tmp_path, dict.fromkeys(stems.split(), SQUARE[0]), {"receivers": TWO} | tables)
    with pytest.raises(KrrError, match=cause):
        read_data(tmp_path)


def test_notes_do_not_stop_unknown_sources_and_spare_tables_are_named(tmp_path):
    fill(tmp_path, {"a": SQUARE[0]}, {"receivers": TWO, "README.txt": "Measured on a Monday."})
    assert not read_data(tmp_path).sources_known
    fill(tmp_path, {}, {"sources": "1,0,0", "targets": TWO})
    assert read_data(tmp_path).notes == ("Other tables, which are not read: targets.csv.",)


@pytest.mark.parametrize(("heading", "first"), [("channel", 0), ("channel (from 1)", 1)])
def test_an_array_that_is_moved_between_takes(tmp_path, heading, first):
    sounds, lines = {}, [f"{PAIRS},{heading}"]
    for source, stop in np.ndindex(2, 2):
        sounds[f"{source}{stop}"] = [[10 * source + 2 * stop + mic] for mic in (1, 0, 99)]
        lines += [f"{source}{stop},{source},5,0,{stop},{m},0,{first + 1 - m}" for m in (0, 1)]
    data = read_data(fill(tmp_path, sounds, {"pairs": "\n".join(lines)}))
    assert_array_equal(data.rir[:][..., 0], [[0, 1, 2, 3], [10, 11, 12, 13]])
    assert_array_equal(data.receivers[:, :2], list(np.ndindex(2, 2)))
    assert "are not read" in data.notes[0]


def moved(path, starts, ends, responses, **changes):
    variables = {
        "SourcePosition": ("MC", starts, CARTESIAN),
        "ListenerPosition": ("MC", ends, CARTESIAN),
        "Data.IR": ("MRN", responses),
        "Data.SamplingRate": ("I", [8000]),
    }
    write_sofa(path, "SingleRoomSRIR 1.0", "FIR", variables | changes)
    return path


def takes_of(step, scatter):
    """Four sources by a 3 x 3 grid, each pair with its own two positions."""
    sources, grid = 2 + np.eye(4, 3) / 4, step * np.mgrid[:3, :3, :1].reshape(3, -1).T
    rows, columns = np.indices((4, 9)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, scatter, (2, 36, 3))
    return grid, sources[rows] + noise[0], grid[columns] + noise[1]


@pytest.mark.parametrize(
    ("step", "scatter"), [(0.1, 1e-3), (0.01, 5e-4), (0.005, 2e-4), (0.005, 0)]
)
@pytest.mark.parametrize("kind", ["sofa", "wav"])
def test_tracked_repeats_are_gathered_and_a_fine_grid_is_not(tmp_path, kind, step, scatter):
    grid, starts, ends = takes_of(step, scatter)
    values = np.arange(36.0)[:, None, None]
    if kind == "sofa":
        path = moved(tmp_path / "room.sofa", starts, ends, values)
    else:
        lines = [",".join(map(str, [i, *starts[i], *ends[i]])) for i in range(36)]
        path = fill(tmp_path, dict(enumerate(values)), {"pairs": "\n".join([PAIRS, *lines])})
    data = read_data(path)
    assert_array_equal(data.rir[:], values.reshape(4, 9, 1))
    assert_allclose(data.receivers, ends.reshape(4, 9, 3).mean(axis=0))
    assert_allclose(data.receivers, grid, atol=2 * scatter + 1e-12)
    assert len(data.notes) == (2 if scatter else 0)


def test_close_positions_that_were_written_once_stay_apart(tmp_path):
    probe = {"ReceiverPosition": ("RC", [[0, 0, 0], [0.002, 0, 0]], CARTESIAN)}
    starts = [[1, 0, 0], [1.001, 0, 0]]
    path = moved(tmp_path / "room.sofa", starts, np.zeros((2, 3)), SQUARE, **probe)
    assert_array_equal(read_data(path).rir[:], SQUARE)


@pytest.mark.parametrize("scatter", [0, 5e-4])
@pytest.mark.parametrize("kind", ["cartesian", "spherical harmonics"])
def test_ambisonics_give_their_channels_or_their_pressure(tmp_path, kind, scatter):
    _, starts, ends = takes_of(0.1, scatter)
    pressure = np.random.default_rng(0).normal(size=(36, 1, 32))
    channels = pressure * np.array([1, *3 * [3**-0.5]])[:, None]  # the least that they can differ
    zeros = {"ReceiverPosition": ("RC", np.zeros((4, 3)), {"Type": kind})}
    path = moved(tmp_path / "room.sofa", starts, ends, channels, **zeros)
    if kind == "cartesian":
        with pytest.raises(KrrError, match=r"room\.sofa.*ambisonic.*--microphone ambix"):
            read_data(path)
    data = read_data(path, microphone="ambix" if kind == "cartesian" else None)
    assert_array_equal(data.rir[:], channels.reshape(4, 9, 4, 32))
    assert_array_equal(read_data(path, pressure_channel=True).rir[:], pressure.reshape(4, 9, 32))
