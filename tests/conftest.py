from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of reference rooms and third-party files, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder


@pytest.fixture(params=["cpu", "gpu"])
def device(request, monkeypatch):
    """Where there is no GPU, its graphs run on the CPU."""
    from krr_tf.runtime import on_device, tf

    if not tf.config.get_visible_devices("GPU"):
        monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
    with on_device(request.param):
        yield request.param


@pytest.fixture(scope="session")
def responses_model():
    import krr_tf
    from tests.rooms import box_responses

    return krr_tf.fit(box_responses(14, 14), kernel="uniform", max_frequency=600, reg=1e-5)


@pytest.fixture(scope="session")
def early_model():
    """Of few positions, so that its highest frequencies need the early frames' weights."""
    import krr_tf
    from tests.rigs import measure, rig

    return krr_tf.fit(measure(rig(9, 10)), max_frequency=1500, bands=3, calibrate="off")
