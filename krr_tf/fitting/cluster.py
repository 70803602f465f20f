"""Tasks on Dask workers. They travel as bytes, so the scheduler needs nothing but Dask."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

import distributed

import krr_tf
from krr_tf.errors import KrrError
from krr_tf.fitting.local_cluster import local_cluster
from krr_tf.fitting.workers import Executor, Listener, Send, Task

_PAUSE = 0.8  # the share of its memory limit at which Dask stops a worker's work


@contextmanager
def open_cluster(workers: int, scheduler: str | None, worker_bytes: float) -> Iterator[Executor]:
    """Run tasks through `scheduler`, or without one on so many `workers` on this machine."""
    with ExitStack() as stack:
        address, check = (
            (scheduler, None) if scheduler else stack.enter_context(local_cluster(workers))
        )
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise KrrError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield partial(_run_on, client, check or partial(_check_limits, client, worker_bytes))


def _check_limits(client: Any, needed: float) -> None:
    """Workers that Dask pauses for their memory would leave the fit waiting for ever."""
    workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
    limits = [worker["memory_limit"] for worker in workers]
    if limits and all(limits) and needed > _PAUSE * max(limits):
        raise KrrError(
            f"A worker needs about {needed / 2**30:.1f} GiB of memory, and Dask pauses these at "
            f"{_PAUSE * max(limits) / 2**30:.1f} GiB. Start them with `--memory-limit 0`, or with "
            "more memory, then pass --resume."
        )


def _run_on(
    client: Any, check: Callable[[], None], tasks: Iterable[Task], listen: Listener
) -> Iterator[tuple[int, Any]]:
    """Only a few tasks are out at a time. Dask runs again those of a worker that dies."""
    waiting, keys, topic = iter(tasks), dict[Any, int](), f"krr-tf-{uuid4().hex}"
    inbox = SimpleQueue[Any]()  # news and finished futures, in the order in which they came
    client.subscribe_topic(topic, lambda event: inbox.put(event[1]))
    unpack = _unpacker(krr_tf.__version__)
    try:
        while True:
            check()
            room = 3 * max(sum(client.nthreads().values()), 1) - len(keys)
            for key, task in islice(waiting, max(room, 0)):
                packed = pickle.dumps(partial(_on_worker, topic, key, task))
                future = client.submit(unpack, packed, pure=False)
                keys[future] = key
                future.add_done_callback(inbox.put)
            if not keys:
                return
            with suppress(Empty):
                while not isinstance(arrival := inbox.get(timeout=1), distributed.Future):
                    listen(*pickle.loads(arrival))
                if isinstance(result := arrival.result(), str):
                    raise KrrError(result)
                if isinstance(result := pickle.loads(result), KrrError):
                    raise result
                yield keys.pop(arrival), result
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise KrrError(f"The cluster failed: {error}. Mend it, then pass --resume.") from error


def _unpacker(version: str) -> Callable[[bytes], bytes | str]:
    """A nested function is sent as code, where another would be sent as a name to import."""

    def krr_tf_task(packed: bytes) -> bytes | str:
        """The pickled result, or why this worker cannot give it."""
        try:
            from krr_tf import __version__ as found

            if found == version:
                task = pickle.loads(packed)
        except (ImportError, AttributeError) as error:
            return (
                f"A worker cannot import krr-tf or your kernel ({error}). Install it on every "
                "worker, and keep a kernel of your own in a module, not in the running script."
            )
        if found != version:
            return f"A worker has krr-tf {found}, and this is {version}. Install the same on all."
        return pickle.dumps(task())

    return krr_tf_task


def _on_worker(topic: str, key: int, task: Callable[[Send], Any]) -> Any:
    """A user's mistake comes back as a value, so that the worker logs no traceback."""
    worker = distributed.get_worker()
    try:
        return task(lambda news: worker.log_event(topic, pickle.dumps((key, news))))
    except KrrError as error:
        return error
