import numpy as np
import pytest
import soundfile
from scipy.signal import chirp, fftconvolve

import krr_tf
from tests.rooms import box_responses


def test_nothing_outside_the_swept_band_is_usable(tmp_path):
    room, played = box_responses(9, 10), chirp(np.arange(4000) / 2000, 200, 2, 500, "log", -90)
    soundfile.write(tmp_path / "sweep.wav", played, 2000, "FLOAT")
    heard = fftconvolve(room.rir, np.pad(played, (0, 400))[None, None], axes=2)
    takes = krr_tf.ImpulseResponses(room.sources, room.receivers, 2000, heard)
    krr_tf.write_data(takes, tmp_path / "takes.npz")
    data = krr_tf.read_data(tmp_path / "takes.npz", sweep=tmp_path / "sweep.wav")
    assert krr_tf.summarize(data)["sweep"]["band"] == pytest.approx([200, 500], rel=0.03)
    krr_tf.fit(data, kernel="uniform", max_frequency=700, calibrate="off", out=tmp_path / "model")
    summary = krr_tf.summarize(krr_tf.load(tmp_path / "model"))
    low, high = summary["usable_receiver_range"]
    assert 200 <= low < 215 and 470 < high <= 500  # a twelfth of an octave inside a sharp edge
    model = krr_tf.load(tmp_path / "model")
    hertz = model.frequencies[np.searchsorted(model.frequencies, [100, 300, 650])]
    result = krr_tf.predict(model, room.sources, room.receivers, frequencies=hertz, std=True)
    ratios = result.std.mean((1, 2)) / np.abs(result.atf[1]).mean()
    assert ratios[1] < 0.1 and ratios[[0, 2]].min() > 0.3
