"""Workers and launched tasks that die, hang or run out of time."""

import json
import os
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import psutil
import pytest
from submitit import SlurmExecutor
from support import SMALL, UNTRACKED, results_in, start

from cfpt.runs.child_process import Child
from cfpt.runs.compute import launched_task, resources, slurm_queue
from cfpt.runs.compute.chunks import Chunk, Order, marked_as_started
from cfpt.runs.records import write_record


def wait_for_hang(process, folder):
    while not (hanging := list(folder.glob("hanging-*"))):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    hanging[0].unlink()
    return psutil.Process(int(hanging[0].name.partition("-")[2]))


def test_a_fit_that_kills_its_worker_costs_only_itself(cli, moody, monkeypatch):
    monkeypatch.setenv("DIE_AT", "0 1")
    Path("run/started").mkdir(parents=True)
    Path("run/started/fit").touch()  # As when that fit has just killed the command itself.
    told = cli(*UNTRACKED, *moody, "seeds=3", "hydra.run.dir=run", code=1).err
    assert "Failed: moody seed=1: This fit's worker was killed twice" in told
    assert "workers=N" in told
    assert results_in("run")["seed"].tolist() == [0, 2]


def test_a_long_fit_shows_its_stage_and_stops_on_ctrl_c(moody, tmp_path, monkeypatch):
    monkeypatch.setenv("HANG_FROM", "0")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(*UNTRACKED, *moody, cwd=tmp_path)
    next(line for line in process.stdout if "brooding" in line)
    process.send_signal(signal.SIGINT)
    assert "Interrupted" in process.communicate(timeout=100)[0]
    assert process.returncode == 130


def test_joblib_works_without_m_and_ends_with_the_coordinator(moody, tmp_path, monkeypatch):
    monkeypatch.setenv("HANG_FROM", "0")
    command = [*SMALL, *moody, "tracking.enabled=false", "hydra/launcher=joblib"]
    process = start(*command, "seeds=5", "workers=2", cwd=tmp_path)
    assert wait_for_hang(process, tmp_path).pid != process.pid
    process.kill()
    process.communicate(timeout=100)  # The pipe closes once every process that has it is gone.


def test_a_task_that_times_out_or_dies_blames_no_fit(moody, tmp_path, monkeypatch):
    monkeypatch.setenv("HANG_FROM", "1")
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=10", "workers=2"
    sweep = "baseline.mood=1,0", "hydra.sweep.dir=run", "tracking.enabled=false"
    process = start("-m", *SMALL, *moody, *launcher, *sweep, cwd=tmp_path)
    wait_for_hang(process, tmp_path).parent().send_signal(signal.SIGUSR2)  # Slurm's warning.
    wait_for_hang(process, tmp_path).parent().kill()  # The task was requeued, and hangs again.
    told = process.communicate(timeout=200)[0]
    assert "was killed" in told
    assert "1 of 2 fits were not reached" in told
    assert "Failed" not in told
    assert results_in(tmp_path / "run")["baseline.mood"].tolist() == [0]


def test_a_task_that_always_times_out_finishes_all_that_can_be(tmp_path, monkeypatch):
    seconds = {"a": 30, "endless": 1000, "b": 30, "c": 30}
    chunk = Chunk({}, "setup", [Order(key, {}, 0, []) for key in seconds])
    clock, fitted = SimpleNamespace(now=0), []
    monkeypatch.setattr(launched_task, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def fit(batch):
        with marked_as_started(tmp_path, batch):
            clock.now += sum(seconds[order.key] for order in batch.orders)
            if clock.now > 70:
                raise TimeoutError
            for order in batch.orders:
                fitted.append(order.key)
                write_record(tmp_path, order.key, {"files": {}, "extras": []})

    for _ in range(2):
        clock.now = 0
        with pytest.raises(TimeoutError):
            launched_task.work_through([chunk], SimpleNamespace(fit=fit), tmp_path)
    assert fitted == ["a", "b", "c"]


@pytest.mark.parametrize(("wanted", "cancelled"), [(["k"], False), (["other"], True)])
def test_queued_tasks_are_adopted_or_cancelled(tmp_path, write, monkeypatch, wanted, cancelled):
    """Task 7_1 is queued for two questions, and id 7_0 now belongs to another job."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    listing = (
        'echo >> asked; echo "7_0 /else/x.sh"; [ $(wc -l < asked) -gt 2 ] || echo "7_1 /f/x.sh"'
    )
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")  # It would hide a pending task.
    write("squeue", f'#!/bin/sh\n[ -z "$SQUEUE_STATES" ] || exit 0\n{listing}').chmod(0o755)
    write("scancel", '#!/bin/sh\necho "$@" > cancelled').chmod(0o755)
    write(
        "slurm.json",
        json.dumps({"tasks": {"7_0": "no", "7_1": "no"}, "folder": "/f", "fits": ["k"]}),
    )
    slurm_queue.settle(tmp_path, wanted, lambda: False)
    assert Path("asked").read_text() == "\n" * 3
    assert [file.read_text().split()[1:] for file in Path().glob("cancelled")] == [
        ["7_1"]
    ] * cancelled


@pytest.mark.parametrize(
    ("membership", "files", "workers"),
    [
        ("0::/pod/own", {"pod/cpu.max": "250000 100000", "pod/own/cpu.max": "max 100000"}, 3),
        ("1:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "100000"}, 1),
        ("1:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 64),
        ("0::/", {"memory.max": "4500000000"}, 4),
        ("0::/", {"memory.max": "4500000000", "memory.current": "2400000000"}, 2),
        (
            "0::/",
            {
                "memory.max": "4500000000",
                "memory.current": "4400000000",
                "memory.stat": "anon 1400000000\nactive_file 1000000000\ninactive_file 2000000000",
            },
            3,
        ),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": "4500000000",
                "memory/memory.usage_in_bytes": "3400000000",
                "memory/memory.stat": "inactive_file 0\ntotal_inactive_file 1000000000",
            },
            2,
        ),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "500000000"}, 1),
    ],
)
def test_workers_fit_the_container(write, tmp_path, monkeypatch, membership, files, workers):
    for name, text in ({"cpu,cpuacct/cpu.cfs_period_us": "100000"} | files).items():
        write(name, text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", write("membership", membership))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=10**8))
    assert resources.default_workers() == workers


def test_a_gpu_gets_one_process_and_no_worker_claims_its_memory(write, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert resources.default_workers() == 1
    write("asked.py", "import os\ndef tell(receive, send): send(dict(os.environ))")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    child = Child("asked:tell")
    assert child.receive()["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    child.kill()


@pytest.mark.parametrize("folder", ["logs/%j/out", "logs/run_%j/a/b", "logs"])
def test_pending_tasks_are_found_wherever_their_logs_go(tmp_path, write, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    write("srun", "").chmod(0o755)
    write("sbatch", '#!/bin/sh\necho "$1" > script; echo Submitted batch job 7').chmod(0o755)
    write("squeue", '#!/bin/sh\nfor n in 0 1; do echo "7_$n $(cat script)"; done').chmod(0o755)
    slurm_queue.remember(tmp_path, SlurmExecutor(folder).map_array(abs, [1, 2]), [], folder)
    assert slurm_queue._queued(slurm_queue._read(tmp_path)) == ["7_0", "7_1"]
