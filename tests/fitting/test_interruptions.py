"""Real signals, a really full disk and real workers: each run must end like an unbroken one."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import krr_tf
from krr_tf import KrrError, KrrWarning
from krr_tf.fitting import budget, stages
from krr_tf.fitting.request import request_of
from tests.logs import logged
from tests.rooms import box_data, difference_db

DATA = box_data(np.linspace(200, 800, 300), 12, 12)
OPTIONS = {"kernel": "uniform", "bands": 2}


def weights(model):
    return np.array([solution.weights for solution in model.solutions])


@pytest.fixture(scope="module")
def unbroken():
    return weights(krr_tf.fit(DATA, **OPTIONS))


def start_fit(tmp_path, *extra):
    krr_tf.write_data(DATA, tmp_path / "data.npz", overwrite=True)
    command = ["fit", tmp_path / "data.npz", "--kernel", "uniform", "--bands", "2", *extra]
    return subprocess.Popen(
        [sys.executable, "-m", "krr_tf_cli", *command],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def resume_and_compare(folder, unbroken):
    with pytest.raises(KrrError, match="unfinished fit"):
        krr_tf.load(folder)
    with pytest.raises(KrrError, match="Pass --resume"):
        krr_tf.fit(DATA, out=folder, **OPTIONS)
    done = []
    krr_tf.fit(DATA, out=folder, resume=True, progress=lambda *x: done.append(x), **OPTIONS)
    assert min(n for stage, n, _ in done if stage == "Solving frequencies") >= 5
    assert difference_db(weights(krr_tf.load(folder)), unbroken) < -200
    assert not (folder / "unfinished").exists()


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_resuming_after_a_signal(tmp_path, unbroken, stop, status):
    folder = tmp_path / "model"
    process = start_fit(tmp_path, "--out", folder)
    try:
        while len(list(folder.glob("unfinished/subbands-*"))) < 2:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(KrrError, match="Another fit is writing"):
            krr_tf.fit(DATA, out=folder, resume=True, **OPTIONS)
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == status
    resume_and_compare(folder, unbroken)


def test_resuming_after_a_full_disk(tmp_path, unbroken):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    try:
        with pytest.raises(KrrError, match=r"Cannot write .*model.*No space left"):
            krr_tf.fit(DATA, out=disk / "model", **OPTIONS)
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        resume_and_compare(disk / "model", unbroken)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def interrupt_at(moment):
    def progress(stage, done, total):
        if stage == moment[0] and done >= moment[1]:
            raise KeyboardInterrupt

    return progress


def test_learning_resumes_to_the_same_bits_and_only_with_the_same_input(tmp_path, monkeypatch):
    data, folder = box_data(), tmp_path / "model"
    expected = weights(krr_tf.fit(data))
    with pytest.raises(KeyboardInterrupt):
        krr_tf.fit(data, out=folder, progress=interrupt_at(("Learning kernels", 1)))
    with pytest.raises(KrrError, match="differs from the first in --seed"):
        krr_tf.fit(data, out=folder, resume=True, seed=1)
    with pytest.raises(KrrError, match="differs from the first in the data"):
        krr_tf.fit(replace(data, atf=data.atf * 1.001), out=folder, resume=True)
    monkeypatch.setattr(stages, "learn_room", None)  # it must not be needed again
    for _ in range(2):  # a finished fit resumes too
        assert np.array_equal(weights(krr_tf.fit(data, out=folder, resume=True)), expected)


@pytest.mark.parametrize("stated", [{}, {"format_version": 4}])
def test_an_unfinished_fit_of_an_earlier_format_starts_again(tmp_path, stated):
    data, folder = box_data(), tmp_path / "model"
    options = {"kernel": "uniform", "out": folder}
    with pytest.raises(KeyboardInterrupt):
        krr_tf.fit(box_data(seed=1), progress=interrupt_at(("Solving frequencies", 1)), **options)
    identity = json.loads((record := folder / "unfinished/run.json").read_text())
    del identity["format_version"]
    record.write_text(json.dumps(identity | stated))
    with pytest.warns(KrrWarning, match="model holds an unfinished fit .* starts again"):
        krr_tf.fit(data, resume=True, **options)
    assert np.array_equal(weights(krr_tf.load(folder)), weights(krr_tf.fit(data, kernel="uniform")))


def test_overwriting_keeps_the_old_model_until_the_new_one_is_whole(tmp_path):
    data, folder = box_data(), tmp_path / "model"
    krr_tf.fit(data, kernel="uniform", out=folder)
    with pytest.raises(KrrError, match="already exists"):
        krr_tf.fit(data, kernel="uniform", out=folder)
    with pytest.raises(KrrError, match="is not a model"):
        krr_tf.fit(data, kernel="uniform", out=tmp_path, overwrite=True)
    options = {"kernel": "uniform", "reg": 0.5, "out": folder}
    with pytest.raises(KeyboardInterrupt):
        krr_tf.fit(
            data, overwrite=True, progress=interrupt_at(("Solving frequencies", 1)), **options
        )
    with pytest.warns(KrrWarning, match="the earlier model"):
        assert krr_tf.load(folder).settings.reg == 1e-3
    krr_tf.fit(data, resume=True, **options)
    assert krr_tf.load(folder).settings.reg == 0.5


SCHEDULER_WITHOUT_US = """
import sys
sys.modules["krr_tf"] = sys.modules["tensorflow"] = None  # neither can be imported
from distributed.cli.dask_scheduler import main
main("--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0".split()
     + ["--scheduler-file", "scheduler.json"])
"""


@pytest.fixture
def scheduler(tmp_path):
    """The address of a scheduler that has nothing but Dask."""
    pytest.importorskip("distributed")
    command, record = [sys.executable, "-c", SCHEDULER_WITHOUT_US], tmp_path / "scheduler.json"
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            while not (record.exists() and record.read_text().rstrip().endswith("\n}")):
                assert process.poll() is None
                time.sleep(0.05)
            yield json.loads(record.read_text())["address"]
        finally:
            process.kill()


def test_a_cluster_gives_the_serial_result_though_a_worker_is_killed(tmp_path, scheduler):
    from distributed import Client

    data, folder, live = box_data(np.linspace(300, 800, 60)), tmp_path / "model", []
    options = {"kernel": "sunken-sphere", "steps": 3, "bands": 4}
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler]
    command += [
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(2)]

    def kill_one(stage, done, total):
        if stage == "Learning kernels" and done and not live:
            live.extend(list(logged(folder, run.name)) for run in (folder / "logs").iterdir())
        if (stage, done) > ("Solving frequencies", 9) and workers[0].poll() is None:
            os.kill(workers[0].pid, signal.SIGKILL)

    try:
        with Client(scheduler, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        model = krr_tf.fit(data, scheduler=scheduler, out=folder, progress=kill_one, **options)
        assert workers[0].wait(10) == -9 and workers[1].poll() is None
        with pytest.raises(KrrError, match="could not be factorised"):
            krr_tf.fit(box_data([1.0]), kernel="uniform", reg=1e-300, scheduler=scheduler)
    finally:
        for worker in workers:
            worker.kill()
    assert live == [[0]]
    assert [list(logged(folder, x.name)) for x in (folder / "logs").iterdir()] == 4 * [[0, 1, 2, 3]]
    assert difference_db(weights(model), weights(krr_tf.fit(data, **options))) < -150


def test_local_workers_listen_on_loopback_alone_and_keep_to_their_budget(tmp_path, unbroken):
    psutil, _ = map(pytest.importorskip, ("psutil", "distributed"))
    process, addresses = start_fit(tmp_path, "--out", tmp_path / "model", "--workers", "2"), set()
    try:
        while not list(tmp_path.glob("model/unfinished/band-*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        for member in (parent := psutil.Process(process.pid), *parent.children(recursive=True)):
            addresses |= {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"}
        largest = max(worker.memory_info().rss for worker in parent.children())
        assert "Traceback" not in process.communicate(timeout=300)[1]
    finally:
        process.kill()
    assert addresses == {"127.0.0.1"}
    request = request_of(DATA, *6 * [None])
    settings = krr_tf.load(tmp_path / "model").settings
    assert largest < budget.require_memory(
        request, budget.size_of(request, False), settings, 2, None
    )
    assert difference_db(weights(krr_tf.load(tmp_path / "model")), unbroken) < -150
