"""`cfpt rerun`, and the keys of a user's own classes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import UNTRACKED, results_in

from cfpt.runs.results import Results

MINE = """
import cfpt
from cfpt.settings import Settings

class Group(Settings):
    first: int = 0
    second: int = 0

class Fixed(cfpt.Method):
    action: int = 0
    group: Group = Group(first=1)

    def fit(self, cohorts, weights):
        space, action = cohorts.space, self.action + self.group.first + self.group.second
        policy = cfpt.TabularPolicy.deterministic([action] * space.n_states, space.n_actions)
        return cfpt.Fit(policy)
"""


def write_model(pays=1.0):
    np.savez("m.npz", transitions=np.ones((1, 4, 1)), rewards=[np.arange(4) * pays], initial=[1])


@pytest.fixture
def first(cli, tmp_path, monkeypatch):
    """A sweep with its own arrays and config, made in a folder of its own."""
    (tmp_path / "home/mine/baseline").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "home")
    write_model()
    Path("mine/baseline/greedy.yaml").write_text("_target_: cfpt.methods.BehaviorCloning")
    command = [
        "-m",
        "--config-dir",
        "mine",
        "env=tabular",
        "env.target.path=m.npz",
        "env.horizon=3",
    ]
    command += ["baseline=greedy,scratch", "seeds=2", "tracking.enabled=false", "workers=1"]
    cli(*command, "hydra.sweep.dir=run")
    return results_in("run")


def test_a_colleague_needs_only_the_folder(cli, first, tmp_path, monkeypatch):
    shutil.move("run", tmp_path / "sent")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("home")
    before = {file: file.read_bytes() for file in Path("sent").rglob("*.*")}
    said = cli("rerun", "sent", "workers=1")
    assert (
        "are those of sent" in said.out and "All 4 fits" in said.out and "Resuming" not in said.err
    )
    assert results_in("outputs/sent-rerun")["true_reward"].equals(first["true_reward"])
    assert before == {file: file.read_bytes() for file in Path("sent").rglob("*.*")}


def test_an_extension_keeps_the_fits_it_has(cli, first):
    assert "4 of 6 fits" in cli("rerun", "run", "seeds=3", "workers=1").err
    cli("rerun", "run", "env.horizon=3,4", "workers=1", "hydra.sweep.dir=more")
    assert len(results_in("outputs/run-extended")) == 6 and len(results_in("more")) == 8


def test_what_differs_is_named(cli, first):
    write_model(pays=2.0)
    manifest = json.loads(Path("run/run.json").read_text())
    manifest["versions"]["jax"], manifest["inputs"]["all"]["cfpt/core/gumbel.py"] = "0.1", "other"
    Path("run/run.json").write_text(json.dumps(manifest))
    said = cli("rerun", "run", "workers=1").out
    assert "m.npz has changed, so the folder's own copy" in said and "All 4 fits" in said
    said = cli("rerun", "run", "workers=1", "env.target.path=m.npz").out
    assert "run-rerun-2" in said
    assert (
        "Code: cfpt/core/gumbel.py." in said and "jax (0.1, now" in said and "Data: m.npz." in said
    )
    assert "4 of 4 fits differ from the first run: true_reward by up to 9" in said


def test_bad_arguments(cli, first):
    assert "no readable run.json" in cli("rerun", "mine", code=2).err
    assert "is not key=value" in cli("rerun", "run", "more", code=2).err


def test_a_field_is_a_key_without_being_in_the_yaml(cli):
    Path("fixed_method.py").write_text(MINE)
    Path("mine/baseline").mkdir(parents=True)
    Path("mine/baseline/fixed.yaml").write_text("_target_: fixed_method.Fixed")
    write_model()
    command = [
        "-m",
        "--config-dir",
        "mine",
        "baseline=fixed",
        "env=tabular",
        "env.target.path=m.npz",
    ]
    command += ["env.horizon=1", *UNTRACKED[-2:], "hydra.sweep.dir=run"]
    cli(*command, "baseline.action=0,1", "baseline.group.second=1")
    assert results_in("run")["true_reward"].tolist() == [2, 3]
    cli(*command, "baseline=fixed,random", "baseline.action=0,1")
    assert results_in("run")["true_reward"].tolist() == [1, 2, 1.5]
    assert "Did you mean action?" in cli(*command, "baseline.acton=1", code=2).err


def test_a_stored_run_with_a_moved_path_and_a_retired_key_repeats(cli):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copytree(stored / "v3/run", "old")
    config = yaml.safe_load(Path("old/config.yaml").read_text())
    assert config["env"]["_target_"] == "cfpt.envs.logs.Logs"
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"state": rng.integers(2, size=60), "action": rng.integers(2, size=60)})
    table.assign(reward=table["action"]).to_csv("log.csv", index=False)
    config["env"] = {
        "_target_": "cfpt.envs.logs.Logs",
        "target": {"path": "log.csv"},
        "columns": {"episode": False},
    }
    config["baseline"] = {"_target_": "cfpt.methods.Select", "resamples": 10}
    config["baseline"]["candidates"] = [
        "constant",
        "rule",
        "regression",
        "latent",
        "bc_greedy",
        "pessimistic",
    ]
    config["defaults"] = ["_self_", {"override hydra/sweeper": "cfpt"}]
    Path("old/config.yaml").write_text(yaml.safe_dump(config))
    cli(
        "--config-path",
        "old",
        "tracking.enabled=false",
        "hydra.run.dir=run",
        "--trust",
        "hydra.job_logging,output_dir",
    )
    assert results_in("run")["selected"].tolist() == ["constant"]
    assert "bc_greedy" not in next(Path("run/policies").glob("*-selection.csv")).read_text()
    told = cli("env=logs", "baseline=select", "baseline.resamples=10", code=2).err
    assert "baseline.resamples is not a setting" in told


def test_a_run_from_before_draft_rounds_repeats_without_them(cli):
    keys = [key for key in UNTRACKED if "rounds" not in key] + ["cfpi.rounds=8", "seeds=2"]
    cli(*keys, "cfpi.full_rounds=8", "hydra.run.dir=old")
    manifest = json.loads(Path("old/run.json").read_text())
    manifest["overrides"].remove("cfpi.full_rounds=8")
    for setup in manifest["setups"].values():
        del setup["cfpi"]["full_rounds"]
    Path("old/run.json").write_text(json.dumps(manifest))
    assert "All 2 fits that both runs have give the same" in cli("rerun", "old").out
    cli("rerun", "old", "cfpi.full_rounds=5", "hydra.run.dir=new")
    old, repeated, new = (
        [record["curves"] for record in Results(name).part("run").records()]
        for name in ("old", "outputs/old-rerun", "new")
    )
    assert old == repeated != new

    config = yaml.safe_load(Path("old/config.yaml").read_text())
    del config["cfpi"]["full_rounds"]
    Path("old/config.yaml").write_text(yaml.safe_dump(config))
    cli("--config-path", "old", "hydra.run.dir=again", "--trust", "cfpt.methods.CFPT")
    assert [record["curves"] for record in Results("again").part("run").records()] == old
