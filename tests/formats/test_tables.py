import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.tables.positions import read_path, read_positions, read_yaw, write_positions

POSITIONS = [[0.5, -1.25, 2], [0, 0.03, 1.125]]
CLEAN = "x,y,z\n0.5,-1.25,2\n0,0.03,1.125\n"


@pytest.fixture
def table(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "mics.csv").write_bytes(text.encode(encoding))
        return tmp_path / "mics.csv"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(table, encoding):
    text = "x,y,z,Größe\r\n0.5,-1.25,2,é\r\n0,0.03,1.125,\r\n"
    assert_array_equal(read_positions(table(text, encoding)), POSITIONS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        "sep=,\nArray of 2, measured along x and y\n\n" + CLEAN + "# the end\n",
        "0.5,-1.25,2\n0,0.03,1.125",
        "Microphones\n0,5 -1,25 2\n0 0,03 1,125",
        "left;0,5;-1,25;2\nright;0;0,03;1,125",
        "# x y z\n5.0e-01 -1.25e+00 2.0e+00\n0 3E-2 1.125",
        'Z,note,x,y\n2,"a, b",0.5,-1.25\n1.125,,0,0.03',
        '"x","y","z"\n"0,5","-1,25","2"\n"0","0,03","1,125"',
        "id,x,y,z,x error\n#1,0.5,-1.25,2,9\nid,x,y,z,x error\n#2,0,0.03,1.125,9",
        "x (mm)  y (mm)  z (cm)\n500 -1250 200\n0 30 112.5",
        "Mic X [mm];mic_y_mm;zMic / mm\n500;-1 250;2.000,0\n0;30;1125",
        "x,y,z\ncm,cm,m\n50,-125,2\n0,3,1.125",
        "x,y,z,unit\n50,-125,200,cm\n0,30,1125,mm",
        "x,y,z\n50 cm,-1.25 m,2000mm\n0,3 cm,1.125 m",
        "# x y z\n0.5,-1.25,2\n0,0.03,1.125",
        "#,x,y,z\n# x y z by laser\n1,0.5,-1.25,2\n2,0,0.03,1.125",
        'note,x,y,z\n"two\nlines",0.5,-1.25,2\n#old,9,9,9\n12" cone,0,0.03,1.125',
        'x,y,z,note\n0.5,-1.25,2,"\n0,0.03,1.125,"\n',
        "| x | y | z |\n|---|---|---|\n| 0.5 | -1.25 | 2 |\n| 0 | 0.03 | 1.125 |",
    ],
)
def test_tables_as_people_save_them(table, text):
    assert_allclose(read_positions(table(text)), POSITIONS, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", " is empty"),
        ("x,y,z\n", " has a header, on line 1, and no rows"),
        ("nothing here\n", " holds no positions"),
        ("PK\x03\x04", " is a workbook"),
        ("x,y\n1,2", ", line 1: there is no column z"),
        ("1,2\n3,4", ", line 1: two numbers"),
        ("x,y,z,X\n1,2,3,4", ", line 1: 2 columns are called x"),
        ("x,y,z\n\n1,2,abc", ", line 3: z is 'abc'"),
        ("1,2,3\nx,y,z\n4,5,6", ", line 1: a row of numbers stands above the header"),
        ("x,y,z\n#REF!,2,3\n4,5,6", ", line 2: x is '#REF!'"),
        ('id,x,y,z\n"a\nb",1,2,3\nTotal,1,2,3', ", line 4: 'Total' is not a position"),
        ("x,y,z\n1,,3", ", line 2: y is empty"),
        ("x,y,z\n1,2,1e999", ", line 2: z is '1e999'"),
        ("x,y,z\n0,5,1,25,2", ", line 2: 5 cells.*decimal commas"),
        ("1,0.5,1.25,2", ", line 1: 4 numbers and no header"),
        ("azimuth,elevation,radius\n90,0,1", ", line 1: the headings azimuth"),
        ("x (mm),y,z\n1,2,3", ", line 2: y has no unit"),
        ("x (px),y (px),z (px)\n1,2,3", ", line 2: the unit 'px'"),
        ("Positions in mm\nx,y,z\n1,2,3", ", line 1: the title mentions mm"),
        ("x_mm\ty_mm\tz_mm\n1,250\t20\t3", ", line 2: '1,250' could be 1.25 or 1250"),
        ("x;y;z\n1.250;0,5;3", ", line 2: '1.250' could be 1.25 or 1250"),
        ("sx,sy,sz,rx,ry,rz\n1,2,3,4,5,6", ", line 1: it has both source and receiver"),
    ],
)
def test_doubt_is_reported_with_file_line_and_cause(table, text, cause):
    with pytest.raises(KrrError, match=f"mics.csv{cause}"):
        read_positions(table(text))


def test_a_path_has_times_if_the_table_does(table):
    times, positions = read_path(table("Time (ms);x;y;z\n0;0,5;-1,25;2\n1500;0;0,03;1,125"))
    assert_array_equal(times, [0, 1.5])
    assert_array_equal(positions, POSITIONS)
    assert read_path(table(CLEAN))[0] is None
    with pytest.raises(KrrError, match="line 3: times must increase"):
        read_path(table("t,x,y,z\n1,0,0,0\n1,1,0,0"))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("yaw", ("-90", "450")),
        ("Yaw [\N{DEGREE SIGN}]", ("-90", "450")),
        ("Listener yaw", ("-90", "450")),
        ("yaw_deg", ("-90", "450")),
        ("yaw", ("-90\N{DEGREE SIGN}", "450 deg")),
        ("yaw (radians)", ("-1.5707963", "7.8539816")),
    ],
)
def test_a_path_has_a_yaw_in_degrees_if_the_table_does(table, heading, cells):
    path = table(f"x,y,z,{heading}\n0.5,-1.25,2,{cells[0]}\n0,0.03,1.125,{cells[1]}")
    assert_allclose(read_yaw(path), [-90, 450])
    assert_array_equal(read_path(path)[1], POSITIONS)
    assert read_yaw(table(CLEAN)) is read_yaw(table(CLEAN.replace("z", "z,yaw"))) is None
    with pytest.raises(KrrError, match="line 3: yaw is empty"):
        read_yaw(table("x,y,z,yaw\n0,0,0,10\n1,0,0,"))


@pytest.mark.parametrize("heading", ["Zeit", "frame", "azimuth", "pitch"])
@pytest.mark.parametrize("cells", [("0", "1.5"), ("0:00", "0:02")])
def test_numbers_of_a_path_that_are_not_read_are_named(table, heading, cells):
    text = f"id,x,y,z,note,{heading}\n1,0,0,0,door,{cells[0]}\n2,1,0,0,,{cells[1]}"
    with pytest.warns(KrrWarning, match=f"mics.csv: the numbers under {heading} are not read"):
        assert read_path(table(text))[0] is None


@pytest.mark.parametrize("heading", ["yaw", "pitch", "gain_db", "t"])
def test_numbers_beside_positions_are_named_unless_they_are_zeros(table, heading):
    text = f"channel,x,y,z,sound_speed,{heading}\n1,0,0,0,343,0\n2,1,0,0,343,"
    with pytest.warns(KrrWarning, match=f"mics.csv: the numbers under {heading} are not read"):
        read_positions(table(f"{text}30"))
    with warnings.catch_warnings(action="error"):
        read_positions(table(f"{text}0"))


def test_written_positions_read_back_exactly(tmp_path):
    positions = np.vstack([np.random.default_rng(0).normal(size=(5, 3)), [1.125, 1e-20, 0]])
    write_positions(tmp_path / "out.csv", positions)
    assert_array_equal(read_positions(tmp_path / "out.csv"), positions)
    with pytest.raises(KrrError, match="already exists"):
        write_positions(tmp_path / "out.csv", positions)
