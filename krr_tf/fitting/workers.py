"""Where tasks run: in this process, or on Dask workers."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any

from krr_tf import machine
from krr_tf.blas import blas_threads
from krr_tf.errors import KrrError
from krr_tf.fitting.tasks import Listener, Runner, Task


def run_here(tasks: Iterable[Task], listen: Listener) -> Iterator[tuple[int, Any]]:
    return ((key, task(partial(listen, key))) for key, task in tasks)


def run_in_threads(
    threads: int, tasks: Iterable[Task], listen: Listener
) -> Iterator[tuple[int, Any]]:
    """One task a core is faster than all cores on each task, when the matrices are small."""
    waiting, running, stopped = iter(tasks), 0, threading.Event()
    inbox: SimpleQueue[tuple[int, Any]] = SimpleQueue()  # a task's news, and at last its future

    def send(key: int, news: Any) -> None:
        if stopped.is_set():  # or Ctrl-C would wait for a whole training
            raise CancelledError
        inbox.put((key, news))

    with blas_threads(1), ThreadPoolExecutor(threads) as pool:
        try:
            while True:
                for key, task in islice(waiting, threads + 1 - running):
                    future, running = pool.submit(task, partial(send, key)), running + 1
                    future.add_done_callback(partial(lambda key, x: inbox.put((key, x)), key))
                if not running:
                    return
                key, message = inbox.get()
                if isinstance(message, Future):
                    running -= 1
                    yield key, message.result()
                else:
                    listen(key, message)
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def open_runner(
    workers: int | None, scheduler: str | None, worker_bytes: float
) -> Iterator[Runner]:
    """A function that runs tasks and yields their results as they come, in any order."""
    if workers is None and scheduler is None:
        with blas_threads(machine.cores()):  # BLAS sees the cores, but no quota
            yield run_here
        return
    try:
        from krr_tf.fitting.cluster import open_cluster
    except ImportError:
        raise KrrError(
            "--workers and --scheduler need Dask: install krr-tf with its `cluster` extra."
        ) from None
    with open_cluster(workers or 1, scheduler, worker_bytes) as run:
        yield run
