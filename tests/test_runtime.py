import threading

import pytest

from krr_tf.runtime import one_ahead


def test_the_next_item_is_made_meanwhile_but_no_further_one():
    made = [threading.Event() for _ in range(3)]

    def items():
        for number, event in enumerate(made):
            event.set()
            yield number or None

    ahead = one_ahead(items())
    assert next(ahead) is None
    assert made[1].wait(60) and not made[2].is_set()
    assert list(ahead) == [1, 2]


def test_an_error_comes_after_the_items_before_it():
    ahead = one_ahead(1 / x for x in (2, 0))
    assert next(ahead) == 0.5
    with pytest.raises(ZeroDivisionError):
        next(ahead)
