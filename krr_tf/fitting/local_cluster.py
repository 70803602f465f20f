"""A Dask cluster on this machine, listening on loopback alone.

Its workers are commands. Dask's own would be spawned by multiprocessing, which runs the caller's
script again in each, and Dask would set their variables in the caller's environment.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed

from krr_tf.errors import KrrError
from krr_tf.system import machine

_THREADS = ("TF_NUM_INTRAOP_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_WORKER = (
    "-P -m distributed.cli.dask_worker --nthreads 1 --no-nanny --death-timeout 120 "
    "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 "
    "--memory-limit 0"  # a paused worker would stall the run; `budget` has made the estimate
)


@contextmanager
def local_cluster(count: int) -> Iterator[tuple[str, Callable[[], None]]]:
    """The scheduler's address, and a check that raises once no worker is left."""
    variables = {
        **os.environ,
        **dict.fromkeys(_THREADS, str(max(1, machine.cores() // count))),
        "KERAS_BACKEND": "tensorflow",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        log = stack.enter_context(Path(scratch, "log").open("ab"))
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        address, workers = stack.enter_context(cluster).scheduler_address, []
        command = [sys.executable, *_WORKER.split(), "--local-directory", scratch, address]
        for _ in range(count):
            worker = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=variables
            )
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)

        def check() -> None:
            if all(worker.poll() is not None for worker in workers):
                last = Path(log.name).read_text(errors="replace").strip().rpartition("\n")[2]
                status = workers[0].returncode
                cause = "killed, perhaps for lack of memory" if status == -9 else last
                raise KrrError(
                    f"Every worker has stopped ({cause}). Pass --resume, with fewer --workers "
                    "or none."
                )

        yield address, check
