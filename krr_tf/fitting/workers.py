"""Where tasks run: on threads of this process. `cluster` runs them on Dask's workers."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any

Send = Callable[[Any], None]  # takes a running task's news back to the fit
Task = tuple[int, Callable[[Send], Any]]  # a task carries all its inputs, so no disk is shared
Listener = Callable[[int, Any], None]  # hears a task's key and its news, ahead of its result
Executor = Callable[[Iterable[Task], Listener], Iterator[tuple[int, Any]]]  # yields as they finish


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

    if threads == 1:  # in this one, which Ctrl-C reaches
        yield from ((key, task(partial(listen, key))) for key, task in tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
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
