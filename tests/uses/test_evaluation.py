import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import krr_tf
from krr_tf import KrrError, KrrWarning
from tests.rooms import box_data, box_responses, difference_db


@pytest.fixture
def model(responses_model):
    return responses_model


def test_evaluate_is_the_papers_nmse(model):
    test = box_data([250.0, 500.0], 4, 4, seed=3, radius=0.05)
    with pytest.warns(KrrWarning, match="lacks"):
        result = krr_tf.evaluate(model, test)
    values = krr_tf.predict(model, test.sources, test.receivers, frequencies=[250, 500]).atf
    assert result.nmse_db[1] == pytest.approx(difference_db(values[1], test.atf[1]))
    assert result.pooled_nmse_db == pytest.approx(difference_db(values, test.atf))
    with pytest.raises(KrrError, match="none of the model's frequencies"):
        krr_tf.evaluate(model, box_data([123.0]))


def test_the_nearest_measurement_is_scored_beside_the_model():
    train, test = box_data(), box_data(sources=3, receivers=4, seed=3, radius=0.05)
    result = krr_tf.evaluate(krr_tf.fit(train, kernel="uniform"), test)
    rows = cdist(test.sources, train.sources).argmin(1)
    nearest = train.atf[:, rows][..., cdist(test.receivers, train.receivers).argmin(1)]
    expected = difference_db(nearest[1], test.atf[1]), difference_db(nearest, test.atf)
    found = result.nearest_nmse_db[1], result.nearest_pooled_nmse_db
    assert found == pytest.approx(expected, abs=2e-3)  # measurements are kept in half precision
    assert result.octaves is None


def test_a_model_without_the_full_band_is_judged_within_its_own(model):
    test = box_responses(3, 3)
    now, earlier = (
        krr_tf.evaluate(x, test).octaves for x in (model, model._replace(full_band=None))
    )
    assert now["frequencies"] == [125, 250, 500, 1000] and now["nearest"]
    assert max(earlier["frequencies"]) * 1.4 < model.frequencies[-1] and earlier["nearest"] is None


@pytest.mark.parametrize("lead", [7, 1000])
def test_responses_with_another_lead_in_are_moved_to_the_models(model, lead):
    test = box_responses(3, 3, seed=1)
    with pytest.warns(KrrWarning, match=f"{lead} samples later"):
        late = krr_tf.evaluate(
            model, replace(test, rir=np.pad(test.rir, [(0, 0), (0, 0), (lead, 0)]))
        )
    assert late.pooled_nmse_db == pytest.approx(krr_tf.evaluate(model, test).pooled_nmse_db)
    unrelated = replace(test, rir=np.random.default_rng(0).normal(size=test.rir.shape))
    with warnings.catch_warnings(action="error", category=KrrWarning):
        assert krr_tf.evaluate(model, unrelated).pooled_nmse_db > -0.1


def at_rate(data, rate, lead):
    """The same room at another sample rate, after `lead` seconds of silence."""
    rir = np.pad(data.rir, [(0, 0), (0, 0), (0, 4000 - data.rir.shape[2])])
    spectra = np.fft.rfft(rir) * np.exp(-2j * np.pi * np.fft.rfftfreq(4000, 1 / 2000) * lead)
    rir = np.fft.irfft(spectra, 2 * rate)[..., : round((lead + 0.1) * rate)]
    return replace(data, sample_rate=rate, rir=rir)


@pytest.fixture(scope="module", params=[0.05, 1.0])
def led_model(request):
    train = at_rate(box_responses(14, 14), 2000, request.param)
    return request.param, krr_tf.fit(train, kernel="uniform", max_frequency=600, calibrate="off")


@pytest.mark.parametrize("rate", [1500, 2000, 4000, 44100])
@pytest.mark.parametrize("lead", [0.0105, 0.3335])
def test_a_lead_in_is_matched_at_any_sample_rate(led_model, rate, lead):
    (own, model), test = led_model, box_responses(3, 3, seed=1)
    right = krr_tf.evaluate(model, at_rate(test, 2000, own)).pooled_nmse_db
    with pytest.warns(KrrWarning, match=f"samples {'later' if lead > own else 'sooner'}"):
        moved = krr_tf.evaluate(model, at_rate(test, rate, lead)).pooled_nmse_db
    assert right < -20 and moved == pytest.approx(right, abs=0.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        krr_tf.evaluate(model, at_rate(test, rate, own))
    assert not any("is moved" in str(x.message) for x in caught)
