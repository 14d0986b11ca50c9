"""Nothing about fewer than five patients leaves a run's folder or a source's hospital."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import trial

import cfpt
from cfpt.runs.tracking.connection import connect

LOGS = ["env=logs", "env.target.path=log.csv", "env.columns.episode=false", "workers=1"]
LOGS += ["env.columns.state=[x0,x1]", "hydra.run.dir=run"]


def test_files_about_patients_are_their_owners_alone(cli):
    trial(0, 100, 1).to_csv("log.csv", index=False)
    cli(*LOGS, "baseline=scratch", "tracking.enabled=true", "output_dir=run")
    cli("report", "run")
    files = [file for file in Path("run").rglob("*") if file.stat().st_size and file.is_file()]
    assert Path("run/mlflow.db") in files
    assert any(file.parent.name == "trajectories" for file in files)
    assert [file for file in files if file.stat().st_mode & 0o077] == []


@pytest.mark.parametrize("is_allowed", [True, False])
def test_a_method_s_curves_are_sent_only_if_asked(cli, is_allowed):
    trial(0, 100, 1).to_csv("log.csv", index=False)
    Path("curved.py").write_text(
        "import cfpt\n"
        "class Curved(cfpt.methods.BehaviorCloning):\n"
        "    def fit(self, cohorts, weights):\n"
        "        curves = {'../loss': [float('nan'), 3]}\n"
        "        return cfpt.Fit(super().fit(cohorts, weights).policy, curves=curves)\n"
    )
    keys = "baseline=bc", "baseline._target_=curved.Curved", f"tracking.patient_data={is_allowed}"
    cli(*LOGS, *keys, "evaluation.judge=false", "tracking.enabled=false")
    cli("sync", "run", "--output-dir", "outputs")
    client, experiment = connect("outputs", "cfpt")
    sent = client.search_runs([experiment])[0].data.metrics
    curves = {name: value for name, value in sent.items() if name.startswith("cfpi/")}
    assert curves == ({"cfpi/_/loss": 3} if is_allowed else {})


@pytest.mark.parametrize("is_raw", [True, False])
def test_a_summary_names_nothing_rare(tmp_path, is_raw):
    table = trial(0, 400).assign(x2=["copd", "flu"] * 200, reward=[0, 0, 1, 1] * 100)
    table.loc[:2, "x2"], table.loc[5:8, "action"], table.loc[9, "reward"] = "RAREDX", "RARERX", 7
    state = ["x0", "x2"] if is_raw else ["x2"]
    columns = {"episode": False, "state": state, "ignore": ["x1", *["x0"] * (not is_raw)]}
    cfpt.Logs(source=table, columns=columns).export_source(path := tmp_path / "summary.npz")
    header = np.load(path)["header"].tobytes().decode()
    assert "copd" in header
    assert [word for word in ("RAREDX", "RARERX", "reward 7") if word in header] == []
    cohorts = cfpt.Logs(source=path, target=table[200:300], columns=columns).task(0).cohorts
    assert cohorts.space.action_labels == ("drug", "wait")
    assert cohorts.source_counts.count.sum() > 350


def test_a_rare_death_that_is_left_out_does_not_make_an_action_look_safe(tmp_path):
    rewards = [1.0] * 96 + [-20.0] * 4 + [0.5] * 100
    table = pd.DataFrame({"s": 0, "action": ["risky"] * 100 + ["safe"] * 100, "reward": rewards})
    columns, path = {"episode": False}, tmp_path / "summary.npz"
    cfpt.Logs(source=table, columns=columns).export_source(path)
    target = table[90:110].assign(reward=np.linspace(-5, 5, 20))
    result = cfpt.fit(cfpt.Logs(source=path, target=target, columns=columns), "blind")
    assert result.policy.recommend(0) == "safe"
