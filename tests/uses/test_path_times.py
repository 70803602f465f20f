import numpy as np
import pytest

import krr_tf


@pytest.mark.parametrize("times", [[0, 250], [1.7e9, 1.7e9 + 0.25], [-9, -8]])
def test_times_of_a_path_that_miss_the_sound_get_a_warning(responses_model, times):
    source, path = responses_model.sources[0], responses_model.receivers[:2]
    with pytest.warns(krr_tf.KrrWarning, match="most of the path is not heard"):
        krr_tf.auralize(responses_model, np.ones(500), 2000, source, path, receiver_times=times)
