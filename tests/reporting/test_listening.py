import krr_tf
from krr_tf.reporting.listening import compared
from tests.rooms import difference_db


def test_the_response_that_is_played_is_the_prediction_with_its_devices_flaws_once(responses_model):
    calibration = responses_model.calibration
    own = calibration.sources
    flaws = own._replace(gain=own.gain + 0.5, delay=own.delay + 1e-3, polarity=-own.polarity)
    model = responses_model._replace(calibration=calibration._replace(sources=flaws))
    _, grid, (_, played) = compared(model, None)
    predicted = krr_tf.predict(model, *grid, rir=True, full_band=True).rir[0, 0]
    assert difference_db(played, predicted) < -100
