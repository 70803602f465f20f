"""Dask with tasks that need no TensorFlow, on loopback alone."""

import subprocess
import sys

import pytest

import krr_tf
from krr_tf import KrrError

dask, distributed = map(pytest.importorskip, ["dask", "distributed"])
from krr_tf.fitting.cluster import open_cluster  # noqa: E402

TASKS = """
import os

def threads(send):
    send("news")
    return os.environ["OPENBLAS_NUM_THREADS"]

def die(send):
    os.kill(os.getpid(), 9)
"""
UNGUARDED = """
import os, tasks
from krr_tf import KrrError
from krr_tf.fitting.cluster import open_cluster
from krr_tf.system import machine

print("started")
before, machine.cores = dict(os.environ), lambda: 3
with open_cluster(1, None, 0) as run:
    print(*run([(7, tasks.threads)], print))
    try:
        list(run([(0, tasks.die)], print))
    except KrrError as error:
        print(error)
print(dict(os.environ) == before)
"""


def test_local_workers_need_no_main_guard_and_leave_the_environment_alone(tmp_path, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    (tmp_path / "tasks.py").write_text(TASKS)
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, tmp_path / "script.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stderr == ""
    *lines, death, unchanged = result.stdout.splitlines()
    assert lines == ["started", "7 news", "(7, '3')"]
    assert death.startswith("Every worker has stopped (killed, perhaps for lack of memory)")
    assert unchanged == "True"


class Unimportable:
    def __reduce__(self):
        return __import__, ("a_missing_dependency",)


def test_a_worker_that_cannot_do_the_work_is_a_message(monkeypatch):
    # The worker is in this process, and would pause for the memory that earlier tests hold.
    monkeypatch.setitem(dask.config.get("distributed.worker.memory"), "pause", False)
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit="10GiB",
    ) as cluster:

        def run(task, needed=0):
            with open_cluster(1, cluster.scheduler_address, needed) as runner:
                return list(runner([(0, task)], print))

        assert run(callable) == [(0, True)]
        with pytest.raises(KrrError, match=r"pauses these at 8\.0 GiB.*--memory-limit 0"):
            run(callable, needed=9 * 2**30)
        with pytest.raises(KrrError, match=r"cannot import krr-tf .*a_missing_dependency"):
            run(Unimportable())
        monkeypatch.setattr("krr_tf.fitting.cluster.krr_tf", type("", (), {"__version__": "0.0"}))
        with pytest.raises(KrrError, match=f"has krr-tf {krr_tf.__version__}, and this is 0.0"):
            run(callable)
