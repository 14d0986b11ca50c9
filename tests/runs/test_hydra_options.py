"""Each of Hydra's options works, or is refused by name before any work."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import SMALL, UNTRACKED, results_in

from cfpt.runs.config.hydra_app import configs_from
from cfpt.runs.config.plan import plans_for
from cfpt.runs.config.request import request_for

CALLBACKS = """
from hydra.experimental.callback import Callback

def note(text):
    with open("calls.txt", "a") as file:
        print(text, file=file)

class Sweep(Callback):
    def on_multirun_start(self, config, **kwargs): note("sweep start")
    def on_multirun_end(self, config, **kwargs): note("sweep end")

class Job(Callback):
    def on_run_start(self, config, **kwargs): note("run start")
    def on_job_start(self, config, **kwargs): note(f"job {config.seed}")
    def on_job_end(self, config, job_return, **kwargs): note(job_return.status.name)
"""


def plans(*overrides, extra_dir=None, sweeps=True):
    with configs_from(extra_dir=extra_dir):
        return plans_for(request_for(list(overrides), sweeps=sweeps))


def test_config_name_and_a_sweep_set_in_it(cli, moody, write):
    write(
        "mine/own.yaml",
        "defaults: [config, _self_]\ntracking: {enabled: false}\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {seed: '3,4'}}, sweep: {dir: there}}",
    )
    cli(*SMALL, *moody, "workers=1", "--config-name", "own")
    assert results_in("there")["seed"].tolist() == [3, 4]
    assert not Path("outputs/mlflow.db").exists()


def test_a_saved_config_runs_again(cli, moody):
    cli(*UNTRACKED, *moody, "hydra.run.dir=first")
    cli("--config-path", "first", "hydra.run.dir=second")
    assert Path("first/results.csv").read_text() == Path("second/results.csv").read_text()


def test_searchpath_interpolations_and_swept_output_dirs(cli, moody, tmp_path):
    searchpath = f"hydra.searchpath=[file://{tmp_path}/mine]"
    sweep = ["output_dir=x,y", "baseline.mood=5,6", "seed=${hydra:job.num}"]
    cli("-m", *UNTRACKED, *moody[2:], searchpath, *sweep)
    for folder, seeds in (("x", [0, 1]), ("y", [2, 3])):
        (run,) = Path(folder).glob("blank-*")
        assert results_in(run)["seed"].tolist() == seeds


def test_a_directory_named_after_swept_keys():
    named = plans("baseline=bc", "seed=1,2", "hydra.sweep.dir=r/${hydra.job.override_dirname}")
    assert [plan.directory.name for plan in named] == ["baseline=bc,seed=1", "baseline=bc,seed=2"]
    assert len(plans("baseline=bc,random", "hydra.sweep.dir='${now:%H-%M-%S-%f}'")) == 1


def test_a_key_that_only_the_swept_groups_have():
    (plan,) = plans("baseline=pessimistic,spibb", "baseline.use_source=false")
    assert [setup.method.use_source for setup in plan.setups.values()] == [False, False]


def test_each_experiment_keeps_its_launcher(write, tmp_path):
    for name, launcher in (("a", "submitit_local"), ("b", "submitit_slurm")):
        write(
            f"mine/experiment/{name}.yaml",
            f"# @package _global_\ndefaults: [{{override /hydra/launcher: {launcher}}}]\n"
            f"seed: {ord(name)}",
        )
    overrides = "experiment=a,b", "hydra.launcher.timeout_min=7"
    (plan,) = plans(*overrides, extra_dir=tmp_path / "mine")
    engines = [point.engine for point in plan.points.values()]
    assert [(e.launcher, e.config.hydra.launcher.timeout_min) for e in engines] == [
        ("LocalLauncher", 7),
        ("SlurmLauncher", 7),
    ]


@pytest.mark.parametrize("flags", [[], ["-m"]])
def test_chdir_and_env_set(cli, moody, tmp_path, flags):
    own = "hydra.job.chdir=true", "+hydra.job.env_set.COLOUR=red", "hydra.output_subdir=.hydra"
    cli(*flags, *UNTRACKED, *moody, *own)
    (run,) = (tmp_path / "outputs").glob("blank-*")
    assert results_in(run).loc[0, ["cwd", "colour"]].tolist() == [str(run), "red"]
    assert (run / ".hydra/overrides.yaml").exists()
    assert Path.cwd() == tmp_path


def test_input_paths_keep_their_meaning_under_chdir(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with configs_from():
        request = request_for(["env=logs", "env.target.path=a.csv", "hydra.job.chdir=true"])
        config = request.composer.resolve(next(request.cells()))
    assert config["env"]["target"]["path"] == str(tmp_path / "a.csv")


def test_callbacks(cli, moody, write):
    write("own_callbacks.py", CALLBACKS)
    job, sweep = (f"+hydra.callbacks.own._target_=own_callbacks.{n}" for n in ("Job", "Sweep"))
    assert "hydra.callbacks.own has on_job_start" in cli("-m", "seed=0,1", job, code=2).err
    cli(*UNTRACKED, *moody, "seed=4", job)
    cli("-m", *UNTRACKED, *moody, "seed=4,5", sweep)
    calls = ["run start", "job 4", "COMPLETED", "sweep start", "sweep end"]
    assert Path("calls.txt").read_text().splitlines() == calls


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m hydra.sweeper._target_=other.OptunaSweeper", "hydra/sweeper="),
        ("-m hydra.sweep.subdir=x", "hydra.sweep.subdir is not supported"),
        ("-m hydra.job.chdir=true,false", "hydra.job.chdir cannot be swept"),
        ("hydra/launcher=submitit_slurm hydra.launcher.nodes=2", "hydra.launcher.nodes"),
        ("--experimental-rerun x.pickle", "--experimental-rerun"),
        ("--config-name nothing", "--config-name nothing was not found"),
        ("--config-dir nowhere", "--config-dir nowhere"),
        ("--resolve", "--resolve goes with"),
        ("-m --cfg job", "only one of"),
    ],
)
def test_refusals(cli, arguments, message):
    assert message in cli(*arguments.split(), code=2).err
    assert not list(Path().iterdir())


def test_help_and_cfg(cli):
    shown = cli("--help").out
    assert all(text in shown for text in ("env: ", "env.columns.reward=", "--cfg job"))
    assert len(shown.splitlines()) <= 45
    assert "path: ü.csv" in cli("env=logs", "--cfg", "job", "env.target.path=ü.csv").out


@pytest.mark.parametrize("module", ["compute.worker", "tracking.mirror"])
def test_workers_and_the_tracker_start_without_hydra(module):
    code = f"import sys, cfpt.runs.{module}; assert 'hydra' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_help_and_a_bad_weight_import_no_large_library(tmp_path):
    code = (
        "import sys, contextlib, cfpt.cli\n"
        "for sys.argv[1:] in (['--help'], ['w=2']):\n"
        "    with contextlib.suppress(SystemExit): cfpt.cli.main()\n"
        "assert not {'jax', 'pandas', 'matplotlib', 'mlflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
