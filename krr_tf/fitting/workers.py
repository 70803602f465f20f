"""Where tasks run: in this process, or on Dask workers."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from krr_tf.errors import KrrError

Task = tuple[int, Callable[[], Any]]  # a task carries all its inputs, so no disk is shared
Runner = Callable[[Iterable[Task]], Iterator[tuple[int, Any]]]


def run_here(tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
    return ((key, task()) for key, task in tasks)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_threads(threads: int, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
    """One task a core is faster than all cores on each task, when the matrices are small."""
    pending: deque[tuple[int, Future[Any]]] = deque()
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        for key, task in tasks:
            pending.append((key, pool.submit(task)))
            if len(pending) > 2 * threads:
                key, future = pending.popleft()
                yield key, future.result()
        yield from ((key, future.result()) for key, future in pending)


@contextmanager
def open_runner(workers: int | None, scheduler: str | None) -> Iterator[Runner]:
    """A function that runs tasks and yields their results as they come, in any order."""
    if workers is None and scheduler is None:
        yield run_here
        return
    try:
        import distributed
    except ImportError:
        raise KrrError(
            "--workers and --scheduler need Dask: install krr-tf with its `cluster` extra."
        ) from None
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(workers or 1))
        try:
            client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise KrrError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield partial(_run_on, stack.enter_context(client))


def _local_cluster(workers: int) -> Any:
    import distributed

    threads = str(max(1, cores() // workers))
    variables = ("TF_NUM_INTRAOP_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # a paused worker would stall the run; `memory` has made the estimate
        silence_logs=logging.CRITICAL,
        env=dict.fromkeys(variables, threads),
    )


def _run_on(client: Any, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
    """Only a few tasks are out at a time. Dask runs again those of a worker that dies."""
    import distributed

    waiting, keys = iter(tasks), dict[Any, int]()
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            room = 3 * max(sum(client.nthreads().values()), 1) - len(keys)
            for key, task in islice(waiting, max(room, 0)):
                future = client.submit(_caught, task, pure=False)
                keys[future] = key
                finished.add(future)
            if not keys:
                return
            future = next(finished)
            result = future.result()
            if isinstance(result, KrrError):
                raise result
            yield keys.pop(future), result
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise KrrError(f"The cluster failed: {error}. Mend it, then pass --resume.") from error


def _caught(task: Callable[[], Any]) -> Any:
    """A user's mistake comes back as a value, so that the worker logs no traceback."""
    try:
        return task()
    except KrrError as error:
        return error
