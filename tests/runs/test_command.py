"""The command line, as a user meets it."""

import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import SMALL, UNTRACKED, results_in

import cfpt
from cfpt.methods import METHODS
from cfpt.runs.config.hydra_app import CONFIG_DIR, configs_from
from cfpt.runs.config.plan import plans_for
from cfpt.runs.config.request import request_for


def options(group):
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def planned(*overrides):
    with configs_from():
        (plan,) = plans_for(request_for(list(overrides), sweeps=True))
        return plan


def test_the_configs_and_the_python_names_agree():
    named = [name for name in options("baseline") if name != "saved"]  # It needs a file.
    plan = planned(f"baseline={','.join(named)}")
    assert {point.setup.name: point.setup.method for point in plan.points.values()} == METHODS
    envs = [point.setup.env for point in planned("env=sepsis,icu_sepsis,synthetic").points.values()]
    assert envs == [cfpt.Sepsis(), cfpt.IcuSepsis(), cfpt.Synthetic()]


@pytest.mark.parametrize("name", sorted({*options("experiment")} - {"paper", "sites"}))
def test_every_experiment_composes(name):
    plan = planned(f"experiment={name}")
    assert (plan.name, bool(plan.points)) == (name, name != "best_hparams")


def test_swept_numbers_are_normalised_and_explicit_values_win():
    plan = planned("w=range(0,1.01,0.1)", "eta=0,0.5,1.0,1", "env.target.p_diabetes=0.3")
    weights = [point.weights for point in plan.points.values()]
    assert sorted({each.w for each in weights}) == [i / 10 for i in range(11)]
    assert (len(weights), {each.lam for each in weights}) == (33, {0.1})
    assert len(planned("experiment=table1", "baseline=bc").points) == 1
    assert {p.weights.eta for p in planned("w=0.1,0.2", "eta=${w}").points.values()} == {0.1, 0.2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("w=1.5", "w=1.5 is not allowed: use a number from 0 to 1"),
        ("lambda=nan", "lambda=nan is not allowed"),
        ("eta=true", "eta=True is not allowed"),
        ("baseline=scratch w=high", "w=high is not allowed"),
        ("seeds=0", "seeds=0 is not allowed: use a whole number, 1 or more"),
        ("env.target.p_diabetes=-1", "env.target.p_diabetes=-1 is not allowed"),
        ("env.target.episodes=1000000000", "from 1 to 1,000,000"),
        ("lamda=0.3", "lamda is not a setting. Did you mean lambda?"),
        ("+lamda=0.3", "lamda is not a setting. Did you mean lambda?"),
        ("env.target.p_diabetis=1", "Did you mean p_diabetes?"),
        ("baseline=cftp", "baseline=cftp does not exist. Did you mean cfpt?"),
        ("baseline=mine", "FOLDER/baseline/mine.yaml, add --config-dir FOLDER"),
        ("env.target.path=ours.csv", "your own tables, add env=logs"),
        ("env.columns.action=drug", "your own tables, add env=logs"),
        ("w=0.1,0.2", "Add -m"),
        ("-m w=range(0,1.1,0.1)", "w=1.1 is not allowed"),
        ("seeds=2 -m w=0,2", "w=2 is not allowed"),
        ("w=[", "w=[ cannot be parsed"),
        ("-m lamda=0,1", "Did you mean lambda?"),
        ("regpi.nu=soft", "'shifted' or 'softmax'"),
        ("evaluation.folds=1", "evaluation.folds: use 2 or more"),
        ("patients=[5000]", "no episode 5000"),
        ("env=logs", "env.target.path is not set"),
        ("experiment=best_hparams", "from=DIR"),
        ("hydra.run.dir=file/below", "hydra.run.dir"),
        ("-m w=0,1 hydra.sweep.dir=file/below", "hydra.sweep.dir"),
        ("uii", "Did you mean ui?"),
        ("ui", "There are no runs"),
        ("report nowhere", "no readable run.json"),
    ],
)
def test_bad_input(cli, arguments, message):
    Path("file").touch()
    error = cli(*arguments.split(), code=2).err
    assert message in error
    assert error.count("\n") == 1
    assert not list(Path().rglob("run.json"))


def test_one_run_writes_what_python_computes(cli, sepsis):
    shown = cli(*UNTRACKED, "seeds=2", "seed=3", "w=0.5", "hydra.run.dir=run").out
    rows = results_in("run")
    method, evaluation = cfpt.methods.CFPT(cfpi={"rounds": 3}), cfpt.Evaluation(rollouts=100)
    expected = cfpt.compare(sepsis, {"cfpt": method}, seed=3, seeds=2, w=0.5, evaluation=evaluation)
    columns = (
        "baseline seed p_diabetes n_target w eta lambda true_reward observed_reward wis ess cfpe"
    )
    assert list(rows)[:12] == columns.split()
    pd.testing.assert_frame_equal(
        rows.iloc[:, :12], expected.iloc[:, :12], check_dtype=False, rtol=1e-10
    )
    assert f"{rows['true_reward'].mean():+.3f} [" in shown
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (config["w"], config["eta"], config["lambda"]) == (0.5, 0.7, 0.3)
    saved = cfpt.load_policy(Path("run", rows["policy"][0]))
    np.testing.assert_array_equal(
        saved.policy.actions, cfpt.fit(sepsis, method, seed=3, w=0.5).fit.policy.actions
    )


def test_another_command_in_the_same_directory_loses_nothing(cli):
    cli(*UNTRACKED, "baseline=bc", "hydra.run.dir=run")
    cli(*UNTRACKED, "baseline=random", "hydra.run.dir=run")
    assert results_in("run")["baseline"].tolist() == ["random"]
    assert results_in("run/earlier/1")["baseline"].tolist() == ["bc"]
    assert results_in("run")[["w", "eta", "lambda"]].isna().all(axis=None)


def test_logs_with_hostile_labels_and_changing_data(cli):
    def write(reward):
        rows = [
            f"{i},<b>$s_{i % 2}^$,{['=1+1', '@x'][i % 3 == 0]},{reward * (-1) ** i}"
            for i in range(12)
        ]
        Path("log.csv").write_text("\n".join(["episode,state,action,reward", *rows]))

    command = [
        "env=logs",
        "env.source.path=log.csv",
        "env.target.path=log.csv",
        "baseline=bc_greedy",
        "patients=[0]",
        "tracking.enabled=false",
    ]
    write(1)
    assert "12 episodes, 12 actions" in cli(*command).out
    (first,) = Path("outputs").glob("bc_greedy-*")
    table = pd.read_csv(next(first.glob("policies/*.csv")))
    assert table["action"].tolist() == ["'=1+1"] * 2
    assert table["target_action_steps"].tolist() == [4, 4]
    assert cfpt.load_policy(next(first.glob("policies/*.npz"))).recommend("<b>$s_0^$") == "=1+1"
    assert {"outcomes.png", "patient_0.pdf"} <= {path.name for path in first.glob("figures/*")}
    assert results_in(first)[["true_reward", "p_diabetes"]].isna().all(axis=None)
    write(2)
    assert "Resuming" not in cli(*command).err


def test_an_experiment_skips_what_does_not_apply(cli):
    rows = [f"{i},s,{i % 2},{(-1) ** i}" for i in range(12)]
    Path("log.csv").write_text("\n".join(["episode,state,action,reward", *rows]))
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/some.yaml").write_text(
        "# @package _global_\ndefaults: [wis, sizes, _self_]\nseeds: 2\n"
        "experiment: {parts: {wis: {vary: {baseline: [bc, full_obs]}}}}"
    )
    logs = [
        "env=logs",
        "env.source.path=log.csv",
        "env.target.path=log.csv",
        "tracking.enabled=false",
    ]
    shown = cli("--config-dir", "mine", "experiment=some", "hydra.run.dir=run", *logs)
    assert "Skipping baseline=full_obs" in shown.err
    assert "Skipping sizes: this env has no env.target.episodes" in shown.err
    assert results_in("run")["baseline"].tolist() == ["bc"] * 2
    # Seeds share the one data set, so their spread is no measure of uncertainty.
    wis = results_in("run")["wis"].mean()
    assert f"| {wis:+.3f}" in (table := Path("run/figures/wis_table.md").read_text())
    assert f"{wis:+.3f} [" not in table
    assert "Nothing can run" in cli("experiment=sizes", *logs, code=2).err


def test_the_example_runs_from_its_exported_summary(cli):
    *_, state = cli("example", "demo").out.split()
    cli("export", "demo/source.csv", "source.npz", state.strip("'"))
    assert (
        "exists and is not a summary"
        in cli("export", "demo/source.csv", "demo/target.csv", state.strip("'"), code=2).err
    )
    command = [
        "env=logs",
        "env.source.path=source.npz",
        "env.target.path=demo/target.csv",
        state.strip("'"),
        "tracking.enabled=false",
        "evaluation.judge=false",
    ]
    assert "a summary of 3,000 episodes" in cli(*command, "baseline=bc", "patients=[7]").out
    assert list(Path("outputs").glob("*/figures/patient_7.png"))
    assert "needs the source's episodes" in cli(*command, "baseline=latent", code=2).err


def test_a_dead_server_costs_no_results_and_they_can_be_sent_later(cli, monkeypatch):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # Ours, and never listening.
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{reserved.getsockname()[1]}")
        assert "server is unreachable" in cli(*SMALL, "baseline=bc", "hydra.run.dir=run").err
        cli("sync", "run", code=1)
    assert len(results_in("run")) == 1
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert "Sent 1 point." in cli("sync", "run").out
    assert "Sent 0 points" in cli("sync", "run").out
