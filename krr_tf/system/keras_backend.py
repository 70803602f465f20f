"""Keras on TensorFlow, whatever backend the user has chosen for their own work.

Keras takes its backend once, as it is imported, from KERAS_BACKEND or keras.json.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from krr_tf.system.machine import environment


def import_keras() -> ModuleType:
    """The process's Keras: on the user's backend, or on TensorFlow if that cannot be loaded."""
    try:
        return importlib.import_module("keras")
    except (ImportError, ValueError):  # not installed here, or unknown to Keras
        _unload()
        return _import_on_tensorflow()


@contextmanager
def keras_on_tensorflow() -> Iterator[ModuleType]:
    """The process's Keras if it is on TensorFlow, and else a second one for this block alone.

    Keras imports its own modules as it runs, so all use of it must lie within the block.
    """
    keras = import_keras()
    if keras.backend.backend() == "tensorflow":
        yield keras
        return
    users = _unload()
    try:
        yield _import_on_tensorflow()
    finally:
        _unload()
        sys.modules.update(users)


def _import_on_tensorflow() -> ModuleType:
    with environment(KERAS_BACKEND="tensorflow"):
        return importlib.import_module("keras")


def _unload() -> dict[str, ModuleType]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] == "keras"]
    return {name: sys.modules.pop(name) for name in names}
