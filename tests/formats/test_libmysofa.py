"""Our SOFA files, read by the library that plug-ins use."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pytest

import krr_tf

pytestmark = pytest.mark.skipif(
    not shutil.which("mysofa2json"), reason="libmysofa-utils is not installed"
)


def responses(sources, listeners, *samples):
    rng = np.random.default_rng(0)
    places = rng.normal(size=(sources, 3)), rng.normal(size=(listeners, 3))
    rir = rng.normal(size=(sources, listeners, *samples))
    if len(samples) == 1:
        return krr_tf.ImpulseResponses(*places, 48000, rir, 343.0)
    return krr_tf.SpatialResponses(*places, 48000, rir, 343.0, np.zeros(listeners))


def loads(path):
    """It prints nothing unless the whole file has been read."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["mysofa2json", path], **options) as reader:
        first = reader.stdout.read(1)
        reader.kill()
    return first == b"{"


@pytest.mark.parametrize("shape", [(2, 3, 50), (1, 3, 2, 50), (2, 3, 16, 50)])
def test_it_reads_the_samples_and_the_places(tmp_path, shape):
    data = responses(*shape)
    krr_tf.write_data(data, tmp_path / "room.sofa")
    printed = subprocess.check_output(["mysofa2json", tmp_path / "room.sofa"])
    found = {name: x["Values"] for name, x in json.loads(printed)["Variables"].items()}
    places = "ListenerPosition" if len(shape) == 4 else "ReceiverPosition"
    expected = {"Data.IR": data.rir, "Data.SamplingRate": 48000, places: data.receivers}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name][: np.size(values)], np.ravel(values), atol=1e-5)


def test_as_many_listeners_fit_as_the_warning_says(tmp_path):
    path = tmp_path / "room.sofa"
    with pytest.warns(krr_tf.KrrWarning, match="room.sofa is too large.* 44, 43 listeners fit"):
        krr_tf.write_data(responses(1, 44, 16, 48000), path)
    assert not loads(path)
    with warnings.catch_warnings(action="error"):
        krr_tf.write_data(responses(1, 43, 16, 48000), path, overwrite=True)
    assert loads(path)
    path.unlink()


def test_plain_responses_have_the_same_limit(tmp_path):
    path = tmp_path / "room.sofa"
    with pytest.warns(krr_tf.KrrWarning, match="512 receivers fit with one source, and 128 with"):
        krr_tf.write_data(responses(4, 129, 2**16), path)
    assert not loads(path)
    with warnings.catch_warnings(action="error"):
        krr_tf.write_data(responses(4, 128, 2**16), path, overwrite=True)
    assert loads(path)
    path.unlink()
