import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
from tensorflow_serving.apis.prediction_log_pb2 import PredictionLog

import krr_tf
from krr_tf.runtime import tf
from tests.rooms import box_data, box_responses, difference_db, small_grid

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the loader is opened by its Linux name"),
    pytest.mark.filterwarnings("ignore:Positions lie far outside"),
]
SOURCES, RECEIVERS = small_grid(4, 4, seed=5, radius=0.05)


def serve(version, signature, names, feeds=None):
    """Outputs for four pairs, the last two with source and receiver swapped, or for `feeds`."""
    content = (version / "saved_model.pb").read_bytes()
    assert b"PyFunc" not in content and b"_XlaMustCompile" not in content
    definition = SavedModel.FromString(content).meta_graphs[0].signature_def[signature]
    assert set(definition.outputs) == set(names)
    feeds = feeds or {
        "source": np.r_[SOURCES[:2], RECEIVERS[2:]],
        "receiver": np.r_[RECEIVERS[:2], SOURCES[2:]],
    }
    paths = [version.parents[1] / name for name in ("feeds.npz", "results.npz")]
    np.savez(paths[0], **{definition.inputs[name].name: x for name, x in feeds.items()})
    fetches = [definition.outputs[name].name for name in names]
    loader = [sys.executable, "-I", Path(__file__).with_name("cpp_loader.py")]
    subprocess.run([*loader, version, *paths, *fetches], check=True)
    return list(np.load(paths[1]).values())


@pytest.mark.parametrize("kernel", ["uniform+sunken-sphere+adaptive", "specular"])
def test_the_cpp_loader_agrees_with_predict(kernel, tmp_path):
    model = krr_tf.fit(box_data(), kernel=kernel, steps=1)
    quadrupole = np.r_[0, np.diag([0.01j, -0.01j, 0]).ravel()]
    lobed = model.solutions[0]._replace(direct=model.solutions[0].direct + quadrupole)
    model = model._replace(solutions=(lobed, model.solutions[1]))
    real, imag = serve(
        krr_tf.export(model, tmp_path / "export"), "serving_default", ["real", "imag"]
    )
    expected = krr_tf.predict(model, SOURCES, RECEIVERS).atf.diagonal(axis1=1, axis2=2).T
    assert difference_db(real + 1j * imag, expected) < -120


def test_frames_with_early_weights(early_model, tmp_path):
    version = krr_tf.export(early_model, tmp_path / "export")
    expected = krr_tf.predict(early_model, SOURCES, RECEIVERS, rir=True).rir[:].diagonal().T
    assert difference_db(serve(version, "impulse_response", ["rir"])[0], expected) < -120
    many = {"source": np.tile(SOURCES, (20, 1)), "receiver": np.tile(RECEIVERS, (20, 1))}
    rir = tf.saved_model.load(str(version)).signatures["impulse_response"](**many)["rir"]
    assert difference_db(rir.numpy()[: len(SOURCES)], expected) < -120


def test_responses_and_versions(tmp_path):
    model = krr_tf.fit(box_responses(length=75), kernel="uniform", max_frequency=500, bands=2)
    versions = [krr_tf.export(model, tmp_path / "export", ambisonics=n) for n in (None, 2)]
    assert [version.name for version in versions] == ["1", "2"]
    (rir,) = serve(versions[1], "impulse_response", ["rir"])
    assert (
        difference_db(rir, krr_tf.predict(model, SOURCES, RECEIVERS, rir=True).rir[:].diagonal().T)
        < -120
    )
    (rir,) = serve(versions[1], "full_band_impulse_response", ["rir"])
    whole = krr_tf.predict(model, SOURCES, RECEIVERS, rir=True, full_band=True).rir[:]
    assert difference_db(rir, whole.diagonal().T) < -120
    (rir,) = serve(versions[1], "ambisonic_impulse_response", ["rir"])
    for rows, places in [(slice(2), (SOURCES, RECEIVERS)), (slice(2, 4), (RECEIVERS, SOURCES))]:
        whole = krr_tf.predict(model, *places, rir=True, ambisonics=2).rir
        assert difference_db(rir[rows], np.einsum("nnct->nct", whole)[rows]) < -80

    signatures = dict(tf.saved_model.load(str(versions[1])).signatures)
    requests = versions[1] / "assets.extra" / "tf_serving_warmup_requests"
    for record in tf.data.TFRecordDataset(str(requests)):
        request = PredictionLog.FromString(record.numpy()).predict_log.request
        inputs = {name: tf.make_ndarray(x) for name, x in request.inputs.items()}
        outputs = signatures.pop(request.model_spec.signature_name)(**inputs)
        assert all(len(x) == 1 and np.abs(x).max() > 0 for x in outputs.values())
    assert not signatures
    with pytest.raises(krr_tf.KrrError, match="holds more than exports"):
        krr_tf.export(model, tmp_path)


@pytest.fixture(scope="module")
def exported(responses_model, tmp_path_factory):
    version = krr_tf.export(responses_model, tmp_path_factory.mktemp("served") / "a", ambisonics=1)
    return version, tf.saved_model.load(str(version))


@pytest.mark.parametrize("counts", [(1, 300), (300, 1)])
def test_a_single_row_is_repeated(responses_model, exported, counts):
    source, receiver = small_grid(*counts, radius=0.05)

    def predicted(**options):
        return krr_tf.predict(responses_model, source, receiver, **options)

    expected = {
        ("serving_default", "real"): predicted().atf.real.reshape(-1, 300).T,
        ("impulse_response", "rir"): predicted(rir=True).rir[:],
        ("full_band_impulse_response", "rir"): predicted(rir=True, full_band=True).rir[:],
        ("ambisonic_impulse_response", "rir"): predicted(rir=True, ambisonics=1).rir,
    }
    for (name, key), values in expected.items():
        reply = exported[1].signatures[name](source=source, receiver=receiver)[key].numpy()
        assert len(reply) == 300 and difference_db(reply, values.squeeze()) < -80


REFUSED = [
    (SOURCES[:2], RECEIVERS, r"as many of each, or one.*\[2 4\]"),
    (SOURCES, RECEIVERS[:3], r"as many of each, or one.*\[4 3\]"),
    (SOURCES[:0], RECEIVERS[:0], "is empty"),
    (SOURCES[:1], RECEIVERS[:0], "is empty"),
    (SOURCES[:0], RECEIVERS[:1], "is empty"),
    (SOURCES[:0], RECEIVERS, "is empty"),
    (SOURCES, RECEIVERS * [1, np.nan, 1], "NaN or infinite"),
    (SOURCES * [1, np.inf, 1], RECEIVERS, "NaN or infinite"),
    (RECEIVERS[2:3], RECEIVERS, "on top of its receiver"),
    (SOURCES[:, :1], RECEIVERS, "x, y, z|shape"),
    (SOURCES, RECEIVERS.T, "x, y, z|shape"),
    (SOURCES[0], RECEIVERS[0], "x, y, z|shape"),
    (SOURCES[None, :1], RECEIVERS[None, :1], "x, y, z|shape"),
]


@pytest.mark.parametrize(("source", "receiver", "cause"), REFUSED)
def test_a_wrong_request_is_refused_with_its_cause(exported, source, receiver, cause):
    assert len(exported[1].signatures) == 4
    for signature in exported[1].signatures.values():
        with pytest.raises((tf.errors.InvalidArgumentError, TypeError), match=cause):
            signature(source=tf.constant(source), receiver=tf.constant(receiver))


def test_the_servers_loader_repeats_and_refuses_likewise(exported, capfd):
    def served(source, receiver):
        feeds = {"source": source, "receiver": receiver}
        return serve(exported[0], "impulse_response", ["rir"], feeds)[0]

    assert np.array_equal(served(SOURCES[:1], RECEIVERS), served(SOURCES[[0] * 4], RECEIVERS))
    for source, receiver, cause in (REFUSED[0], REFUSED[3], REFUSED[9]):
        with pytest.raises(subprocess.CalledProcessError):
            served(source, receiver)
        assert re.search(cause, capfd.readouterr().err)
