"""A limit on BLAS's threads that any number of threads may set and lift, in any order."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be found
from threadpoolctl import OpenBLASController, ThreadpoolController

_LOCK = threading.Lock()
_LIMITS: list[int] = []  # of the blocks that are running
_BEFORE: list[int] = []  # the threads of each library before the first of them


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """The limit is the whole process's, so the tightest holds until its block has ended."""

    def apply() -> None:
        # threadpoolctl obeys only the thread that set the last limit, until that one is forgotten.
        OpenBLASController.clear_controlling_thread(force=True)
        for library, before in zip(_libraries(), _BEFORE, strict=True):
            library.set_num_threads(min([before, *_LIMITS]))
        OpenBLASController.clear_controlling_thread()

    with _LOCK:
        if not _LIMITS:
            _BEFORE[:] = [library.num_threads for library in _libraries()]
        _LIMITS.append(most)
        apply()
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.remove(most)
            apply()
