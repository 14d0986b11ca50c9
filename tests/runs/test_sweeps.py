"""Sweeps: batching, resuming, failures, launchers and MLflow."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
from support import SMALL, UNTRACKED, finish, results_in, start

from cfpt.core.compiled import batching
from cfpt.runs.tracking.connection import connect


def tracked(directory):
    client, experiment = connect(str(directory / "outputs"), "cfpt")
    runs = client.search_runs([experiment])
    return client, [run for run in runs if "mlflow.parentRunId" in run.data.tags], runs


def test_a_point_in_a_sweep_equals_that_point_alone(cli, tmp_path):
    grid = ["baseline=cfpt,scratch", "w=0,1", "eta=0,0.5,1", "lambda=0,0.4", "seeds=2"]
    shown = cli("-m", *SMALL, *grid, "workers=1", "hydra.sweep.dir=sweep").out
    rows = results_in("sweep")
    assert len(rows) == 2 * (12 + 1)
    cli(*UNTRACKED, "w=0", "eta=0.5", "lambda=0.4", "seed=1", "hydra.run.dir=alone")
    alone = results_in("alone")
    pd.testing.assert_frame_equal(
        rows[rows["key"] == alone["key"][0]][list(alone)].reset_index(drop=True),
        alone,
        check_exact=True,
        check_dtype=False,
    )

    assert "an oracle's choice" in shown
    best = pd.read_csv("sweep/figures/best_settings.csv").iloc[0]
    by_seed = rows[rows["baseline"] == "cfpt"].pivot(
        index=["w", "eta", "lambda"], columns="seed", values="true_reward"
    )
    assert best["On the other seeds"] == pytest.approx(by_seed[1][by_seed[0].idxmax()], abs=5e-4)
    assert Path("sweep/figures/heat_maps.png").exists()
    assert (
        f"{best['True reward']:+.3f} ["
        in cli("experiment=best_hparams", "from=sweep", "tracking.enabled=false").out
    )

    client, children, runs = tracked(tmp_path)
    assert (len(children), len(runs)) == (13, 14)
    (run,) = (run for run in children if run.info.run_name == "cfpt w=0.0 eta=0.5 lambda=0.4")
    assert (run.data.params["eta"], run.data.metrics["eta"]) == ("0.5", 0.5)
    assert run.data.metrics["true_reward"] == pytest.approx(by_seed.loc[0, 0.5, 0.4].mean())
    assert len(client.get_metric_history(run.info.run_id, "cfpi/counterfactual_return")) == 3
    assert "results.csv" in {
        item.path for item in client.list_artifacts(run.data.tags["mlflow.parentRunId"])
    }


def test_vmapped_seeds_give_the_same_rows(cli, moody, monkeypatch):
    widths, vmapped = [], batching._vmapped
    monkeypatch.setattr(batching, "_vmapped", lambda *a: widths.append(a[-1]) or vmapped(*a))
    command = ["-m", *UNTRACKED, *moody[:2], "experiment=blank", "baseline=cfpt,scratch", "seeds=3"]
    cli(*command, "vmap=1", "hydra.sweep.dir=in_turn")
    assert not widths
    cli(*command, "vmap=2", "hydra.sweep.dir=vmapped")
    assert widths == [2, 2]  # CF-PI's rollouts and Scratch's policy iteration.
    assert Path("vmapped/results.csv").read_text() == Path("in_turn/results.csv").read_text()
    assert "vmap=0 is not allowed" in cli("vmap=0", code=2).err


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_finishes_only_what_is_missing(moody, tmp_path, monkeypatch, how):
    command = ["-m", "baseline.mood=range(6)", "workers=2", *SMALL, *moody]
    monkeypatch.setenv("HANG_FROM", "5")
    # A background shell leaves SIGINT ignored in its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    first = start(*command, cwd=tmp_path)
    while len(done := list(tmp_path.glob("outputs/*/records/*.json"))) < 5:
        assert first.poll() is None, first.stdout.read()
        time.sleep(0.1)
    written = {path: path.stat().st_mtime_ns for path in done}
    first.send_signal(how)
    # The pipe closes only once the workers are gone too.
    assert "Traceback" not in first.communicate(timeout=100)[0]
    assert first.returncode == (130 if how == signal.SIGINT else -how)

    monkeypatch.delenv("HANG_FROM")
    assert "Resuming: 5 of 6" in finish(start(*command, cwd=tmp_path))
    assert written == {path: path.stat().st_mtime_ns for path in done}
    assert results_in(done[0].parents[1])["baseline.mood"].tolist() == list(range(6))
    _, children, runs = tracked(tmp_path)
    assert (len(children), len(runs), {run.info.status for run in runs}) == (6, 7, {"FINISHED"})


def test_a_failing_point_is_named_and_the_rest_go_on(cli, moody, tmp_path, monkeypatch):
    command = [
        "-m",
        "baseline.mood=0,1,2",
        "hydra.sweep.dir=sweep",
        "tracking.enabled=false",
        "workers=1",
        *SMALL,
        *moody,
    ]
    monkeypatch.setenv("FAIL_AT", "1")
    assert "Failed: moody mood=1 seed=0: RuntimeError: not today" in cli(*command, code=1).err
    assert results_in("sweep")["baseline.mood"].tolist() == [0, 2]
    monkeypatch.delenv("FAIL_AT")
    assert "Resuming: 2 of 3" in cli(*command).err


def test_sweeps_started_together_on_a_fresh_store(tmp_path):
    commands = [
        ["-m", *SMALL, "workers=1", f"baseline={name}", "seed=0,1"]
        for name in ("bc", "random", "bc")
    ]
    for process in [start(*command, cwd=tmp_path) for command in commands]:
        finish(process)
    _, children, runs = tracked(tmp_path)
    assert (len(children), len(runs)) == (4, 6)


@pytest.mark.parametrize(
    ("launcher", "package"), [("submitit_local", "submitit"), ("joblib", "joblib")]
)
def test_launchers_give_the_same_rows(cli, tmp_path, launcher, package):
    if not find_spec(f"hydra_plugins.hydra_{package}_launcher"):
        pytest.skip("needs the slurm and joblib extras")
    command = ["-m", *SMALL, "baseline=bc,scratch", "seeds=2", "tracking.enabled=false"]
    launch = [f"hydra/launcher={launcher}", "workers=2", "hydra.sweep.dir=there"]
    process, jobs = start(*command, *launch, cwd=tmp_path), set()
    with ThreadPoolExecutor() as pool:
        finished = pool.submit(finish, process)
        while not finished.done():  # The tasks' files are there only while the run lasts.
            with suppress(FileNotFoundError):
                jobs.update((tmp_path / "there/jobs").glob("*.json"))
            time.sleep(0.05)
        finished.result()
    assert len(jobs) == 2
    cli(*command, "workers=1", "hydra.sweep.dir=here")
    assert Path("there/results.csv").read_text() == Path("here/results.csv").read_text()
    assert not Path("there/jobs").exists()
