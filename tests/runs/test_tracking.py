"""What reaches MLflow, and what never does."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import pytest
from support import SMALL, UNTRACKED, results_in

from cfpt.methods import Random
from cfpt.runs.tracking import background, comparison_view, sqlite_store
from cfpt.runs.tracking.connection import connect, unreachable
from cfpt.runs.tracking.mirror import Mirror, _curves, _metrics
from cfpt.runs.tracking.ui_server import save_view

STORED = Path(__file__).parents[1] / "stored"


def sent_files():
    return {file.name for file in Path("outputs/mlartifacts").rglob("*") if file.is_file()}


def test_nothing_about_one_patient_is_sent_unless_asked(cli):
    shutil.copytree(STORED / "v1/run", "run")
    Path("run/figures").mkdir()
    private = {"figures/patient_0.png", "report.html"}
    for name in (*private, "figures/outcomes.png"):
        Path("run", name).touch()
    cli("sync", "run", "--output-dir", "outputs")
    assert sent_files() <= {"results.csv", "config.yaml"} and "config.yaml" in sent_files()

    manifest = json.loads(Path("run/run.json").read_text())
    manifest["options"]["tracking"]["patient_data"] = True
    Path("run/run.json").write_text(json.dumps(manifest))
    cli("sync", "run", "--output-dir", "outputs")
    assert {"patient_0.png", "outcomes.png", "report.html"} <= sent_files()


def test_a_moved_project_keeps_its_runs_links_and_view(cli, moody, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "ward")
    cli("-m", *UNTRACKED, *moody, "baseline.mood=0,1", "hydra.sweep.dir=old/run")
    cli("sync", "old/run", "--output-dir", "old/outputs")
    Path("old").rename("new")
    assert "Sent 0 points" in cli("sync", "new/run", "--output-dir", "new/outputs").out
    assert not Path("old").exists()
    client, experiment = connect("new/outputs", "ward")
    runs = client.search_runs([experiment])
    assert len(runs) == 3
    assert all(run.info.artifact_uri.startswith((tmp_path / "new").as_uri()) for run in runs)
    assert all(client.list_artifacts(run.info.run_id) for run in runs)

    view = json.loads(client.get_experiment(experiment).tags[comparison_view.TAG])
    assert {"metrics.`true_reward`", "params.`baseline.mood`"} <= set(view["selectedColumns"])
    assert view["compareRunCharts"][0]["selectedParams"] == ["baseline.mood"]


def shown_by_mlflow(output_dir):
    """All that the client tells of each point's run, less its ids and times."""
    client, experiment = connect(output_dir, "cfpt")
    shown = {}
    for run in client.search_runs([experiment], "tags.`cfpt.point` != 'all'"):
        run_id, info, data = run.info.run_id, dict(run.info), run.data.to_dictionary()
        assert client.get_run(data["tags"].pop("mlflow.parentRunId")).info.status == "FINISHED"
        assert info.pop("artifact_uri").endswith(f"{output_dir}/mlartifacts/{run_id}/artifacts")
        assert info.pop("start_time") <= info.pop("end_time")
        del info["run_id"]
        history = {
            name: sorted((m.step, m.value) for m in client.get_metric_history(run_id, name))
            for name in data["metrics"]
        }
        files = [file.path for file in client.list_artifacts(run_id, "policies")]
        shown[info["run_name"]] = info, data, history, files
    return shown


def test_inserted_runs_equal_those_that_the_client_makes(cli, moody, monkeypatch):
    sweep = "baseline=cfpt", "w=0,1", "seeds=2", "hydra.sweep.dir=run"
    cli("-m", *UNTRACKED, *moody[:2], "experiment=blank", *sweep)
    with monkeypatch.context() as no_client:
        no_client.delattr(Mirror, "_send")
        cli("sync", "run", "--output-dir", "inserted")
    # As if a later MLflow had renamed a column. The rows before it must be taken back.
    monkeypatch.setitem(sqlite_store._COLUMNS, "metrics", "key value timestamp step renamed")
    cli("sync", "run", "--output-dir", "sent")
    inserted = shown_by_mlflow("inserted")
    assert inserted == shown_by_mlflow("sent")
    assert len(inserted) == 2
    for _, _, history, files in inserted.values():
        assert (len(history["cfpi/changed_states"]), len(files)) == (3, 4)
        assert len(history["rank"]) == 1


def test_every_run_has_its_rank_its_curve_and_a_line_in_the_chart(cli):
    sweep = "baseline=scratch,regpi,cfpt", "lambda=range(0.01,0.99,0.06)", "evaluation.draws=0"
    said = cli("-m", *UNTRACKED, *sweep, "evaluation.by_round=true", "hydra.sweep.dir=run").out
    assert "converge" not in said + Path("run/report.html").read_text()
    assert results_in("run")["cycled"].any()
    cli("sync", "run", "--output-dir", "outputs")
    cli("sync", "run", "--output-dir", "outputs")
    runs = shown_by_mlflow("outputs").values()
    rewards = pd.Series(data["metrics"]["true_reward"] for _, data, _, _ in runs)
    ranks = [[(0, rank)] for rank in rewards.rank(method="min", ascending=False)]
    assert len(ranks) == 35 and [history["rank"] for _, _, history, _ in runs] == ranks

    client, experiment = connect("outputs", "cfpt")
    view = json.loads(client.get_experiment(experiment).tags[comparison_view.TAG])
    first = ["metrics.`true_reward`", "params.`baseline`", "params.`lambda`", "metrics.`rank`"]
    assert view["columnOrder"][:4] == first
    for _, data, history, _ in runs:
        for axis in view["compareRunCharts"][0]["selectedParams"]:
            assert data["params"][axis][0].isalpha()  # MLflow drops text that is among numbers.
        if data["params"]["baseline"] == "cfpt":
            assert history["cfpi/true_reward"][2:] == [(3, data["metrics"]["true_reward"])]


def test_the_ui_opens_on_the_latest_command(cli, moody):
    for name, moods in (("old", "0,1"), ("new", "2,3")):
        cli("-m", *UNTRACKED, *moody, f"baseline.mood={moods}", f"hydra.sweep.dir={name}")
        cli("sync", name)
    client, experiment = connect("outputs", "cfpt")
    for _ in range(2):
        save_view(client, experiment)
        view = json.loads(client.get_experiment(experiment).tags[comparison_view.TAG])
        runs = client.search_runs([experiment], view["searchFilter"])
        assert sorted(run.data.params.get("baseline.mood", "") for run in runs) == ["", "2", "3"]
        client.set_experiment_tag(experiment, comparison_view.TAG, "{}")  # An earlier release's.


def test_the_tracker_makes_way_for_a_slow_fit_and_then_sends_it(cli, moody, monkeypatch):
    gone, kill, fit = threading.Event(), background.Child.kill, Random.fit

    def slow_fit(*arguments):
        assert gone.wait(120)
        return fit(*arguments)

    monkeypatch.setattr(background, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(background.Child, "kill", lambda child: (kill(child), gone.set()))
    monkeypatch.setattr(Random, "fit", slow_fit)
    cli(*SMALL, *moody, "workers=1")
    client, experiment = connect("outputs", "cfpt")
    runs = client.search_runs([experiment])
    assert {run.info.status for run in runs} == {"FINISHED"}
    assert sum("true_reward" in run.data.metrics for run in runs) == 1


def test_seeds_on_one_log_do_not_narrow_its_interval():
    rows = [{"seed": s, "value": 0.5, "value_low": 0.1, "value_high": 0.9} for s in range(3)]
    sent = {
        name: value for name, value, _ in _metrics([{"row": r, "curves": {}} for r in rows], {})
    }
    assert (sent["value_low"], sent["value_high"]) == (0.1, 0.9)


def test_every_curve_is_averaged_though_a_seed_stops_early():
    curves = [{"loss": [4, 2, 0], "grid": [[1]]}, {"loss": [2], "other": [5], "empty": []}]
    assert list(_curves([{"curves": each} for each in curves])) == [
        *(("cfpi/loss", 3, 1), ("cfpi/loss", 2, 2), ("cfpi/loss", 1, 3), ("cfpi/other", 5, 1))
    ]


def test_logs_open_on_value():
    assert json.loads(comparison_view.view({"wis", "value"}))["orderByKey"] == "metrics.`value`"


@pytest.fixture
def busy_server():
    """Answers 429 twice, and then names an experiment."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append((self.path, self.headers["Authorization"]))
            is_busy = sum("get-by-name" in path for path, _ in asked) in (1, 2)
            self.send_response(429 if is_busy else 200)
            self.end_headers()
            if len(asked) != 3:  # Once with JSON, and once with nothing.
                self.wfile.write(
                    b'{"experiment": {"experiment_id": "7", "lifecycle_stage": "active"}}'
                )

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server.server_port, asked
        server.shutdown()


def test_a_busy_server_behind_a_password(cli, busy_server, monkeypatch):
    port, asked = busy_server
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ann:s3cret@127.0.0.1:{port}")
    assert connect("outputs", "cfpt")[1] == "7"
    assert asked[0] == ("/health", None)  # It arrived, so the password was no part of the host.
    assert asked[-1][1].startswith("Basic ")
    assert cli("ui").out.endswith(f"http://127.0.0.1:{port}\n")
    assert "s3cret" not in unreachable(ValueError("postgresql://ann:s3cret@db failed: s3cret"))


def test_the_ui_refuses_a_file_store(cli, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "file:./mlruns")
    assert "sqlite:///" in cli("ui", code=2).err


def test_only_our_own_artifacts_are_repointed(cli, moody, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/our%20store/mlflow.db")
    client, _ = connect("outputs", "cfpt")
    elsewhere = (tmp_path / "theirs/mlartifacts").as_uri()
    theirs = client.create_experiment("theirs", elsewhere)
    their_run = client.create_run(theirs).info
    cli(*UNTRACKED, *moody, "tracking.experiment=theirs", "hydra.run.dir=run")
    for _ in range(2):
        cli("sync", "run")
    runs = client.search_runs([theirs])
    assert client.get_experiment(theirs).artifact_location == elsewhere
    assert len(runs) == 2 and all(run.info.artifact_uri.startswith(elsewhere) for run in runs)
    assert client.get_run(their_run.run_id).info.artifact_uri == their_run.artifact_uri
    assert [path.parent.name for path in tmp_path.rglob("mlflow.db")] == ["our store"]


def test_an_output_directory_with_the_marks_of_an_address(cli, moody):
    cli(*UNTRACKED, *moody, "hydra.run.dir=run")
    assert "MLflow has 1 of 1" in cli("sync", "run", "--output-dir", "a%20b?c").out
    assert [path.parent.name for path in Path().rglob("mlflow.db")] == ["a%20b?c"]
