"""Channels and angles, in every layout and format."""

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import krr_tf
from krr_tf import ImpulseResponses, KrrError, TransferFunctions
from krr_tf.acoustics.geometry import spiral

RNG = np.random.default_rng(0)
SOURCES, RECEIVERS = RNG.uniform(2, 3, (2, 3)).round(3), RNG.uniform(0, 1, (3, 3)).round(3)
TURNS, ANGLES = (RNG.uniform(-80, 80, (n, 3)).round(1) for n in (2, 3))
RIR = RNG.normal(0, 0.1, (2, 3, 4, 64)).astype(np.float32).astype(float)
ARRAYS = {"sources": SOURCES, "receivers": RECEIVERS, "sample_rate": 8000, "rir": RIR}
ARRAYS |= {"source_angles": TURNS, "receiver_angles": ANGLES}


def assert_read(data, kind="ambix", rir=RIR):
    assert data.microphone == kind
    for name, values in (ARRAYS | {"rir": rir}).items():
        found = getattr(data, name)
        np.testing.assert_allclose(found[:] if name == "rir" else found, values, atol=1e-9)


def table(path, heading, *columns):
    rows = (
        ",".join(str(x) for part in row for x in np.ravel(part))
        for row in zip(*columns, strict=True)
    )
    path.write_text("\n".join([heading, *rows]))


def sound(path, channels):
    soundfile.write(path, channels.reshape(-1, 64).T, 8000, "FLOAT")
    return path.name


def both_tables(folder):
    table(folder / "sources.csv", "x,y,z,yaw,pitch,roll", SOURCES, TURNS)
    table(folder / "receivers.csv", "x,y,z,Yaw (deg),Mic Pitch,roll", RECEIVERS, ANGLES)


def by_source(folder):
    both_tables(folder)
    for i in range(2):
        sound(folder / f"source{i + 1}.wav", RIR[i])


def by_receiver(folder):
    both_tables(folder)
    for j in range(3):
        sound(folder / f"mic{j + 1}.wav", RIR[:, j])


def by_names(folder):
    both_tables(folder)
    for i, j in np.ndindex(2, 3):
        sound(folder / f"s{i + 1}_r{j + 1}.wav", RIR[i, j])


def in_one_file(folder):
    both_tables(folder)
    sound(folder / "all.wav", RIR)


def a_row_a_channel(folder):
    by_source(folder)
    table(
        folder / "receivers.csv",
        "x,y,z,yaw,pitch,roll",
        RECEIVERS.repeat(4, 0),
        ANGLES.repeat(4, 0),
    )


HEADING = ",".join(
    f"{a}_{b}" for a in ("source", "receiver") for b in (*"xyz", "yaw", "pitch", "roll")
)


def by_pairs(folder):
    i, j = np.indices((2, 3)).reshape(2, -1)
    names = [
        sound(folder / f"take{n}.wav", RIR[a, b]) for n, (a, b) in enumerate(zip(i, j, strict=True))
    ]
    table(
        folder / "pairs.csv",
        f"file,{HEADING}",
        names,
        SOURCES[i],
        TURNS[i],
        RECEIVERS[j],
        ANGLES[j],
    )


def channels_listed_backwards(folder):
    i, j, c = np.indices((2, 3, 4)).reshape(3, -1)
    names = [sound(folder / f"take{a}{b}.wav", RIR[a, b]) for a, b in zip(i, j, strict=True)]
    columns = names, 3 - c, SOURCES[i], TURNS[i], RECEIVERS[j], ANGLES[j]
    table(folder / "pairs.csv", f"file,channel,{HEADING}", *columns)


@pytest.mark.parametrize(
    "layout",
    [
        by_source,
        by_receiver,
        by_names,
        in_one_file,
        a_row_a_channel,
        by_pairs,
        channels_listed_backwards,
    ],
)
def test_a_folder_gives_its_channels_and_angles(tmp_path, layout):
    layout(tmp_path)
    assert_read(krr_tf.read_data(tmp_path, microphone="ambix"))
    pressure = krr_tf.read_data(tmp_path, pressure_channel=True)
    np.testing.assert_allclose(pressure.rir[:], RIR[:, :, 0])


def test_channels_without_the_option_are_refused_with_its_name(tmp_path):
    np.savez(tmp_path / "a.npz", **ARRAYS)
    (folder := tmp_path / "takes").mkdir()
    by_names(folder)
    for path in (tmp_path / "a.npz", folder):
        with pytest.raises(KrrError, match="--microphone ambix"):
            krr_tf.read_data(path)
    with pytest.raises(KrrError, match="--microphone ambix"):
        ImpulseResponses(**ARRAYS)


def test_a_wrong_count_or_kind_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", **ARRAYS | {"rir": RIR[:, :, :3]})
    np.savez(tmp_path / "b.npz", **ARRAYS | {"rir": RIR[:, :, 0]})
    np.savez(tmp_path / "c.npz", **ARRAYS | {"receiver_angles": ANGLES[:, 0:2]})
    cases = [("a", "fuma", "3 channels.*fuma has 4, 9, 16"), ("b", "ambix", "1 channel at each")]
    cases += [("b", "b-format", "Choose from"), ("c", "ambix", "receiver_angles needs")]
    for name, kind, cause in cases:
        with pytest.raises(KrrError, match=cause):
            krr_tf.read_data(tmp_path / f"{name}.npz", microphone=kind)
    with pytest.raises(KrrError, match="do not lie on spheres"):
        krr_tf.fit(krr_tf.read_data(tmp_path / "b.npz", microphone="rigid-sphere"))


def as_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", np.savez),
        ("a.npz", np.savez_compressed),
        ("a.npz", lambda path, **x: np.savez(path, **x | {"rir": np.asfortranarray(RIR)})),
        ("a.mat", lambda path, **x: savemat(path, x)),
        ("a.h5", as_hdf5),
    ],
)
def test_named_arrays_give_them(tmp_path, name, write):
    write(tmp_path / name, **ARRAYS)
    assert_read(krr_tf.read_data(tmp_path / name, microphone="n3d"), "n3d")


@pytest.mark.parametrize("name", ["a.npz", "a.sofa", "folder"])
@pytest.mark.parametrize("kind", ["ambix", "n3d", "fuma", "a-format"])
def test_what_is_written_is_read_back_and_a_file_says_its_kind(tmp_path, name, kind):
    krr_tf.write_data(ImpulseResponses(**ARRAYS, microphone=kind), tmp_path / name)
    assert_read(krr_tf.read_data(tmp_path / name, microphone=None if "." in name else kind), kind)


@pytest.mark.parametrize("name", ["a.npz", "a.sofa"])
def test_so_are_cardioids_spheres_spectra_and_predictions(tmp_path, name):
    def again(data):
        krr_tf.write_data(data, tmp_path / name, overwrite=True)
        return krr_tf.read_data(tmp_path / name)

    found = again(ImpulseResponses(**ARRAYS | {"rir": RIR[:, :, 0]}, microphone="cardioid"))
    assert found.microphone == "cardioid"
    np.testing.assert_allclose(found.receiver_angles[:, :2], ANGLES[:, :2])
    sphere = ImpulseResponses(
        SOURCES, 0.04 * spiral(12), 8000, RIR.reshape(2, 12, 64), microphone="rigid-sphere"
    )
    assert again(sphere).microphone == "rigid-sphere"
    atf = np.moveaxis(np.fft.rfft(RIR)[..., 1:3], 3, 0)
    found = again(
        TransferFunctions(
            SOURCES, RECEIVERS, [125, 250], atf, microphone="fuma", receiver_angles=ANGLES
        )
    )
    np.testing.assert_allclose(found.atf, atf)
    assert found.microphone == "fuma" and np.allclose(found.receiver_angles, ANGLES)
    found = again(krr_tf.SpatialResponses(SOURCES, RECEIVERS, 8000, RIR, 343, ANGLES[:, 0]))
    assert found.microphone == "ambix" and np.allclose(found.receiver_angles, ANGLES * [1, 0, 0])
    np.testing.assert_allclose(found.rir[:], RIR)


def test_a_selection_keeps_whole_positions_and_their_angles():
    some = krr_tf.select(ImpulseResponses(**ARRAYS, microphone="ambix"), [1], [2, 0])
    np.testing.assert_array_equal(some.rir[:], RIR[1:, [2, 0]])
    assert np.array_equal(some.receiver_angles, ANGLES[[2, 0]]) and np.array_equal(
        some.source_angles, TURNS[1:]
    )


def test_a_loudspeaker_that_is_turned_on_the_spot_is_no_repeat(tmp_path):
    names = [sound(tmp_path / f"take{n}.wav", RIR[0, 0, n]) for n in range(3)]
    heading = "file,source_x,source_y,source_z,source_yaw,receiver_x,receiver_y,receiver_z"
    table(
        tmp_path / "pairs.csv", heading, names, SOURCES[[0, 0, 0]], [0, 90, 0], RECEIVERS[[0, 0, 0]]
    )
    data = krr_tf.read_data(tmp_path)
    assert data.source_angles.tolist() == [[0, 0, 0], [90, 0, 0]]
    np.testing.assert_allclose(data.rir[:][:, 0], [RIR[0, 0, ::2].mean(0), RIR[0, 0, 1]])
