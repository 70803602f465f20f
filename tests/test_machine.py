"""The limits of a mock cgroup, and what is said when memory runs out."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from krr_tf_cli import main
from threadpoolctl import threadpool_info, threadpool_limits

import krr_tf
from krr_tf import KrrError
from krr_tf.fitting import budget, solving, stages
from krr_tf.model import runs
from krr_tf.runtime import graph, tf
from krr_tf.system import machine, memory
from tests.rooms import box_data

GIB = 2**30
V1 = "5:cpu,cpuacct:/job/step\n4:memory:/job/step\n3:cpuset:/other\n0::/\n"
V2 = "0::/job/step\n"


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Lays out cgroup files on a host with 100 GiB free."""
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))

    def lay_out(membership, files):
        (tmp_path / "membership").write_text(membership)
        for name, content in files.items():
            (tmp_path / "cgroup" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "cgroup" / name).write_text(f"{content}\n")

    return lay_out


def v2(folder, limit, used, cached=0, name="max"):
    stat = f"anon 1\nfile {9 * GIB}\nactive_file {cached // 4}\ninactive_file {3 * cached // 4}"
    files = {f"memory.{name}": limit, "memory.current": used, "memory.stat": stat}
    return {folder + name: content for name, content in files.items()}


def v1(folder, limit, used, cached=0):
    stat = f"inactive_file 0\ntotal_inactive_file {cached}"
    files = {"limit_in_bytes": limit, "usage_in_bytes": used, "stat": stat}
    return {f"memory/{folder}memory.{name}": content for name, content in files.items()}


@pytest.mark.parametrize(
    ("membership", "files", "gib"),
    [
        (V2, v2("job/step/", 8 * GIB, 7 * GIB), 1),
        (V2, v2("job/step/", 8 * GIB, 7 * GIB, cached=4 * GIB), 5),
        (V2, v2("job/step/", "max", GIB) | v2("job/", 8 * GIB, 6 * GIB), 2),
        (V2, v2("job/step/", 4 * GIB, GIB) | v2("job/", 8 * GIB, 2 * GIB), 3),
        (V2, v2("job/step/", 4 * GIB, 5 * GIB, name="high"), 0),
        (V2, v2("job/step/", "max", GIB) | v2("other/", GIB, GIB), 100),
        ("0::/\n", v2("", 2 * GIB, GIB), 1),
        (V1, v1("job/step/", 8 * GIB, 7 * GIB, cached=2 * GIB), 3),
        (V1, v1("job/step/", 2**63 - 4096, GIB) | v1("job/", 8 * GIB, 6 * GIB), 2),
        (V1, v1("", 4 * GIB, 3 * GIB), 1),  # a container, which sees the host's path
        (V1, v1("other/", GIB, GIB), 100),
        ("", {}, 100),
    ],
)
def test_free_memory_is_what_the_tightest_group_has_left(cgroup, membership, files, gib):
    cgroup(membership, files)
    assert machine.available_bytes() == gib * GIB


def test_a_fit_is_refused_for_what_others_hold_and_for_its_workers(cgroup):
    cgroup(V2, v2("job/", 64 * GIB, 64 * GIB - 2**27))
    with pytest.raises(KrrError, match=r"0\.1 GiB is free"):
        krr_tf.fit(box_data(), kernel="uniform")
    cgroup(V2, v2("job/", 4 * GIB, GIB))
    with pytest.raises(KrrError, match=r"needs about 4\.4 GiB .* 3\.0 GiB is free.*--workers"):
        krr_tf.fit(box_data(), kernel="uniform", workers=4)


@pytest.mark.parametrize(("cores", "gib", "pools"), [(64, 50, [8]), (2, 50, [2]), (64, 3.5, [3])])
def test_no_more_solves_run_at_once_than_cores_and_memory_allow(
    cgroup, monkeypatch, cores, gib, pools
):
    cgroup(V2, v2("job/", int(gib * GIB), 0))
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr(budget, "task_bytes", lambda *_: GIB)
    started = []

    def run(threads, tasks, listen):
        started.append(threads)
        raise KeyboardInterrupt

    monkeypatch.setattr(stages, "run_in_threads", run)
    with pytest.raises(KeyboardInterrupt):
        krr_tf.fit(box_data(np.linspace(300, 400, 64), 4, 4), kernel="uniform", bands=16)
    assert started == pools


def test_blas_keeps_to_the_cores_for_the_length_of_a_fit(monkeypatch):
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    seen = set()
    monkeypatch.setattr(machine, "cores", lambda: 1)
    with threadpool_limits(2, "blas"):
        before, options = threads(), {"kernel": "uniform", "calibrate": "off"}
        krr_tf.fit(box_data(), progress=lambda *_: seen.update(threads()), **options)
        assert seen <= {1} and threads() == before
    with threadpool_limits(1, "blas"), machine.blas_threads(2):
        assert threads() <= {1}


def test_a_graph_that_runs_out_of_memory_is_a_message():
    def allocate(x):
        raise MemoryError("failed to allocate memory")  # it leaves the graph as ResourceExhausted

    with pytest.raises(KrrError, match="TensorFlow ran out of memory"):
        graph(lambda x: tf.numpy_function(allocate, [x], tf.float64))(1.0)


def raising(kind, message):
    def fail(*arguments, **options):
        raise kind(None, None, message)

    return fail


GPU_FULL = [  # as TensorFlow words them
    raising(
        tf.errors.ResourceExhaustedError,
        "OOM when allocating tensor with shape[9000,9000] and type double on "
        "/job:localhost/replica:0/task:0/device:GPU:0 by allocator GPU_0_bfc",
    ),
    raising(
        tf.errors.InternalError,
        "Failed copying input tensor from /device:CPU:0 to /device:GPU:0 in order to run "
        "_EagerConst: Dst tensor is not initialized.",
    ),
]


@pytest.mark.filterwarnings("ignore:Positions lie far")
@pytest.mark.parametrize("fail", GPU_FULL)
def test_a_full_gpu_is_a_message(fail, monkeypatch, capsys):
    data = box_data([400.0], 4, 4)
    model = krr_tf.fit(data, kernel="uniform")
    monkeypatch.setattr(solving, "solve", fail)
    monkeypatch.setattr(runs, "subband_spectra", fail)
    for call in (
        lambda: krr_tf.fit(data, kernel="uniform"),
        lambda: krr_tf.predict(model, data.sources, data.receivers),
        lambda: krr_tf.evaluate(model, box_data([400.0], 4, 4, seed=1)),
    ):
        with pytest.raises(KrrError, match=r"The GPU ran out of memory\. Pass --device cpu"):
            call()
    monkeypatch.setattr(main, "app", fail)
    with pytest.raises(SystemExit, match="2"):
        main.run()
    assert capsys.readouterr().err.startswith("Error: The GPU ran out of memory.")


def test_a_full_disk_is_not_taken_for_a_full_memory():
    with pytest.raises(tf.errors.ResourceExhaustedError), memory.exhaustion_explained():
        raising(tf.errors.ResourceExhaustedError, "room/events; No space left on device")()
