"""A user's program, written against the manual of commit 8062428 with its public names alone."""

import csv
import json
from contextlib import chdir
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import soundfile
import tensorflow as tf
from scipy.signal import chirp, fftconvolve

import krr_tf
from tests.commands import krr_tf_command
from tests.rooms import box_responses, difference_db

STORED = Path(__file__).parents[1] / "fixtures" / "format-5"
RATE, SOURCE = 2000, [2.9, 2.2, 1.6]
SEATS = [[1.1, 1.2, 0.9], [1.12, 1.18, 0.9]]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Fitted to recordings of a sweep, in the folder that the tests then work in."""
    room = box_responses(9, 12, latency=10)
    sweep = 0.5 * chirp(np.arange(RATE) / RATE, 20, 1, RATE / 2, "logarithmic", -90)
    takes = fftconvolve(room.rir, np.pad(sweep, (0, 200))[None, None], axes=2)
    with chdir(tmp_path_factory.mktemp("program")):
        krr_tf.write_data(
            krr_tf.ImpulseResponses(room.sources, room.receivers, RATE, takes), "takes"
        )
        soundfile.write("sweep.wav", sweep, RATE, "FLOAT")
        np.savetxt("talkers.csv", [SOURCE], delimiter=",", header="x,y,z", comments="")
        np.savetxt("seats.csv", SEATS, delimiter=",", header="x,y,z", comments="")
        krr_tf_command("krr-tf fit takes --sweep sweep.wav --kernel uniform --out model")
        yield krr_tf.load("model")


def heard(model, **options):
    return krr_tf.predict(model, [SOURCE], SEATS, rir=True, **options)


def test_what_is_said_of_a_sweep(model):
    printed = json.loads(krr_tf_command("krr-tf inspect takes --sweep sweep.wav --json"))["sweep"]
    sweep = krr_tf.read_data("takes", sweep="sweep.wav").sweep
    assert list(sweep.band) == printed["band"] and sweep.band[0] < 50 < 900 < sweep.band[1]
    for key in ("distortion_percent", "snr_db"):
        assert printed[key] == pytest.approx(getattr(sweep, key))


def test_the_keys_of_zones_and_walls():
    train, test = krr_tf.simulate(
        [200], zones=2, fixed_sources=True, sources=8, receivers=24, test_receivers=3, max_order=2
    )
    assert np.array_equal(train.sources, test.sources)
    bounds = [[-1.6, 1.6], [-2, 2], [-1.35, 1.35]]
    fitted, stored = krr_tf.fit(train, walls=bounds, steps=2), krr_tf.load(STORED / "zones")
    for summary in map(krr_tf.summarize, (fitted, stored)):
        assert summary["fixed_sources"] is True and "walls" in summary
        first, second = summary["zones"]
        names = "receivers center radius expected_receiver_nmse_db usable_receiver_range"
        assert set(names.split()) <= set(first) & set(second)
    assert np.shape(krr_tf.summarize(stored)["walls"]) == (3, 2)


def test_ambisonics_are_ambix_and_turn_anticlockwise(model):
    ahead, turned = heard(model, ambisonics=1), heard(model, ambisonics=1, yaw=[90, 90])
    assert isinstance(ahead, krr_tf.SpatialResponses) and not ahead.binaural
    w, y, z, x = np.moveaxis(ahead.rir, 2, 0)
    assert difference_db(w, heard(model).rir[:]) < -60
    assert difference_db(turned.rir, np.stack([w, -x, z, y], 2)) < -60
    assert np.sum(w * x) > 0 and np.sum(w * y) > 0  # the source is ahead and to the left


def test_the_files_of_two_ears(model):
    ears = heard(model, binaural=True, yaw=30).rir
    line = "krr-tf predict model --sources talkers.csv --receivers seats.csv --rir --binaural"
    for name in ("ears.npz", "ears.sofa", "ears.wav", "ears"):
        krr_tf_command(f"{line} --yaw 30 --out {name}")
    with np.load("ears.npz") as file:
        assert {"sources", "receivers", "sample_rate", "sound_speed"} <= set(file)
        assert file["yaw"].tolist() == [30, 30] and difference_db(file["rir"], ears) < -100
    with netCDF4.Dataset("ears.sofa") as file:
        assert file.SOFAConventions == "SingleRoomSRIR"
        assert difference_db(file["Data.IR"][:], ears[0]) < -100
    assert difference_db(soundfile.read("ears.wav")[0].T, ears.reshape(4, -1)) < -100
    rows = list(csv.DictReader(Path("ears/listeners.csv").read_text().splitlines()))
    assert [float(row["yaw"]) for row in rows] == [30, 30]
    assert difference_db(soundfile.read(f"ears/{rows[1]['file']}")[0].T, ears[0, 1]) < -100


def test_a_paths_yaw_is_added_to_the_option(model):
    Path("walk.csv").write_text("t,x,y,z,yaw\n0,1.1,1.2,0.9,0\n0.5,1.12,1.18,0.9,45\n")
    line = "krr-tf auralize model sweep.wav --source 2.9,2.2,1.6 --receiver walk.csv --binaural"
    krr_tf_command(f"{line} --yaw 10 --out walk.wav")
    dry, options = soundfile.read("sweep.wav")[0], {"binaural": True, "yaw": [10, 55]}
    wet = krr_tf.auralize(model, dry, RATE, SOURCE, SEATS, receiver_times=[0, 0.5], **options)
    assert wet.shape[1] == 2 and difference_db(soundfile.read("walk.wav")[0], wet) < -100


def test_the_ambisonic_signature(model):
    version = krr_tf.export(model, "served", ambisonics=1)
    assert (version / "assets.extra" / "tf_serving_warmup_requests").exists()
    served = tf.saved_model.load(str(version))
    inputs = {"source": np.array([SOURCE, SOURCE]), "receiver": np.array(SEATS)}
    reply = served.signatures["ambisonic_impulse_response"](**inputs)["rir"].numpy()
    assert difference_db(reply, heard(model, ambisonics=1).rir[0]) < -80
