"""What a run writes down of its settings: all that was asked for, and no secret."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from support import SMALL, UNTRACKED, results_in

from cfpt.runs.config.variables import without_variables

NOTED = """
import cfpt

class Noted(cfpt.methods.Random):
    note: str = ""
    sizes: list[int] = [1, 2]
    __hash__ = object.__hash__

    def fit(self, cohorts, weights):
        assert cohorts.seed != 9, f"{self.note} was refused"
        fit = super().fit(cohorts, weights)
        fit.info.update(length=len(self.note), total=sum(self.sizes))
        return fit
"""
LAKE = ["env=gymnasium", "env.horizon=5", "env.source.episodes=20", "env.target.episodes=20"]
LAKE += ["baseline=random", *UNTRACKED[-2:], "hydra.run.dir=run"]


@pytest.fixture
def noted(moody, write):
    write("noted_method.py", NOTED)
    write("mine/baseline/noted.yaml", "_target_: noted_method.Noted\nsizes: [1, 2]")
    yield [*moody[:2], "baseline=noted", "experiment=blank"]
    sys.modules.pop("noted_method", None)


def test_no_variables_value_is_recorded(cli, noted, write, monkeypatch):
    monkeypatch.setenv("READ", "s3cret-read")
    monkeypatch.setenv("COPIED", "s3cret-copied")
    config = "defaults: [config, _self_]\nhydra: {job: {env_set: {IN_FILE: s3cret-file}}}"
    own = write("mine/own.yaml", config)
    secrets = ["+hydra.job.env_set.TYPED=s3cret-typed", "+hydra.job.env_set={IN_DICT:s3cret-dict}"]
    secrets += ["hydra.job.env_copy=[COPIED]", "baseline.note=key-${oc.env:READ}"]
    command = [*SMALL, *noted, *secrets, "--config-name", "own", "hydra.output_subdir=.hydra"]
    cli(*command, "hydra/launcher=submitit_local", "hydra.run.dir=run")
    assert results_in("run")["length"].item() == len("key-s3cret-read")
    files = [file for file in Path().rglob("*") if file.is_file()]
    assert {"mlflow.db", "hydra.yaml"} <= {file.name for file in files}
    assert [file.name for file in files if b"s3cret" in file.read_bytes()] == [own.name]

    assert "the variable IN_DICT" in cli("rerun", "run", code=2).err
    for name in ("IN_DICT", "IN_FILE"):
        monkeypatch.setenv(name, "again")
    again = "++hydra.job.env_set.TYPED=again", "tracking.enabled=false"
    assert "All 1 fits" in cli("rerun", "run", *again).out


def test_nor_does_a_traceback_hold_one(cli, noted, monkeypatch):
    monkeypatch.setenv("READ", "s3cret")
    own = "baseline.note=${oc.env:READ}", "seed=9", "hydra.run.dir=run"
    assert "${oc.env:READ} was refused" in cli(*UNTRACKED, *noted, *own, code=1).err
    (failure,) = Path("run/failures").iterdir()
    assert "s3cret" not in failure.read_text()


def test_nor_is_what_a_launcher_exports():
    lines = ["hydra.launcher.setup=['export KEY=s3cret']", "hydra.run.dir=setup", "seeds=2"]
    assert without_variables(lines) == lines[1:]


def test_a_literal_interpolation_stays_text(cli, noted):
    cli(*UNTRACKED, *noted, r"baseline.note='a\${b}'", "hydra.run.dir=run")
    assert OmegaConf.load("run/config.yaml").baseline.note == "a${b}"
    cli("--config-path", "run", "hydra.run.dir=again")
    assert results_in("again")["length"].item() == 5


def test_a_place_in_a_list_can_be_swept(cli, noted, write):
    cli("-m", *UNTRACKED, *noted, "baseline.sizes.1=10,20", "hydra.sweep.dir=run")
    assert results_in("run")[["baseline.sizes.1", "total"]].to_numpy().tolist() == [
        [10, 11],
        [20, 21],
    ]
    assert "out of range" in cli("-m", *noted, "baseline.sizes.2=1,2", code=2).err
    write("mine/baseline/noted.yaml", "_target_: noted_method.Noted")
    cli("-m", *UNTRACKED, *noted, "baseline.sizes.0=10,20", "hydra.sweep.dir=run")
    assert results_in("run")["total"].tolist() == [12, 22]


def test_swept_dictionaries_get_columns(cli):
    cli("-m", *LAKE, "env.target.options={},{is_slippery:false}")
    rows = results_in("run")
    assert rows["env.target.options"].nunique() == 2
    assert rows["env.target.options.is_slippery"].isna().tolist() == [True, False]


def experiment(write, part):
    parts = f"parts: {{own: {json.dumps(part)}}}"
    write("mine/experiment/own.yaml", f"# @package _global_\nexperiment: {{name: own, {parts}}}")
    return ["--config-dir", "mine", "experiment=own"]


@pytest.mark.parametrize(
    "part",
    [
        {"vary": {"env.source.options.success_rate": [0.5, 0.9]}},
        {"vary": {"env.source.options": [{"success_rate": 0.5}, {"success_rate": 0.9}]}},
        {
            "variants": {
                "a": {"env.source.options": {"success_rate": 0.5, "map_name": "8x8"}},
                "b": {"env": {"source": {"options": {"success_rate": 0.9}}}},
            }
        },
    ],
)
def test_an_experiment_sets_an_environments_options(cli, write, part):
    own = experiment(write, part)
    with_env = write("mine/lake.yaml", "defaults: [config, {override env: gymnasium}, _self_]")
    cli(*LAKE[1:], *own, "env.source.options.map_name=4x4", "--config-name", with_env.stem)
    assert results_in("run")["env.source.options.success_rate"].tolist() == [0.5, 0.9]


def test_a_users_part_is_run_or_refused(cli, write):
    own = experiment(write, {"variants": {"a": {}, "b": {"env.target.p_diabetes": 0.5}}})
    assert "env.target.p_diabetes is not a setting" in cli(*LAKE, *own, code=2).err
    own = experiment(write, {"vary": {"baseline": ["full_obs"]}})
    assert "Nothing can run in the part own" in cli(*LAKE[:4], *own, code=2).err
    assert not Path("run").exists()


def test_what_is_skipped_is_named_in_the_report(cli, write):
    np.savez("m.npz", transitions=np.ones((1, 2, 1)), rewards=[[0, 1]], initial=[1])
    parts = "experiment: {parts: {own: {vary: {baseline: [random, full_obs]}}}}"
    write("mine/experiment/own.yaml", f"# @package _global_\ndefaults: [shift, _self_]\n{parts}")
    command = ["env=tabular", "env.target.path=m.npz", "env.horizon=1", "seeds=1", *UNTRACKED[-2:]]
    cli(*command, "--config-dir", "mine", "experiment=own", "hydra.run.dir=run")
    page = Path("run/report.html").read_text()
    assert "Skipped shift: this env has no env.target.p_diabetes" in page
    assert "Skipped baseline=full_obs:" in page


def test_one_endless_range_is_refused(cli):
    assert "over 1,000,000 values" in cli("-m", "w=range(0,1,0.000000000001)", code=2).err
