"""A colleague's folder runs no code before the user has seen its name and agreed."""

import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import results_in

MARKING = "import pathlib\npathlib.Path('ran').touch()\n"
COMMAND = ["env=tabular", "env.target.path=m.npz", "env.horizon=1", "baseline=random"]
COMMAND += ["tracking.enabled=false", "workers=1"]


@pytest.fixture
def sent(cli, write, tmp_path, monkeypatch):
    """Makes a run in a colleague's directory, and then goes to the user's."""

    def forget_modules():
        for name in [name for name in sys.modules if name.startswith("theirs")]:
            del sys.modules[name]

    def make(*overrides, config=""):
        write("colleague/theirs/figure.py", f"{MARKING}def draw(part, page): pass")
        write(
            "colleague/theirs/method.py", f"{MARKING}import cfpt\nclass M(cfpt.methods.Random): ..."
        )
        write("colleague/theirs/lake.py", MARKING)
        write("colleague/conf/own.yaml", f"defaults: [config, _self_]\n{config}")
        monkeypatch.chdir(tmp_path / "colleague")
        np.savez("m.npz", transitions=np.ones((1, 2, 1)), rewards=[[0, 1]], initial=[1])
        path, flags = list(sys.path), ["--config-dir", "conf", "--config-name", "own"]
        cli(*COMMAND, *overrides, *flags, "hydra.run.dir=run")
        sys.path[:] = path
        forget_modules()
        shutil.copytree("run", tmp_path / "sent")
        monkeypatch.chdir(tmp_path)

    yield make
    forget_modules()


def edit(change):
    manifest = json.loads(Path("sent/run.json").read_text())
    change(manifest)
    Path("sent/run.json").write_text(json.dumps(manifest))


FIGURE = "experiment: {name: own, parts: {own: {figure: theirs.figure}}}"


def test_a_report_asks_before_it_imports_a_figure(cli, sent):
    sent(config=FIGURE)
    said = cli("report", "sent", code=2).err
    assert "--trust theirs.figure" in said and "colleague" in said and not Path("ran").exists()
    cli("report", "sent", "--trust", "theirs.other", code=2)
    cli("report", "sent", "--trust", "theirs.figure")
    assert Path("ran").exists()


@pytest.mark.parametrize(("answer", "code"), [("\n", 2), ("y\n", 0)])
def test_a_terminal_is_asked_once(cli, sent, monkeypatch, answer, code):
    sent("baseline._target_=theirs.method.M", config=FIGURE)
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})
    monkeypatch.setattr(sys, "stdin", terminal(answer))
    said = cli("rerun", "sent", "workers=1", code=code).err
    assert said.count("Run it?") == 1 and "theirs.method.M" in said and "theirs.figure" in said
    assert Path("ran").exists() == (code == 0)


def test_ones_own_run_needs_no_agreement_until_it_is_changed(cli, sent, monkeypatch):
    sent("baseline._target_=theirs.method.M", config=FIGURE)
    said = cli("--config-path", "sent", "env.target.path=colleague/m.npz", code=2).err
    assert said.endswith("--trust theirs.method.M,theirs.figure\n")
    assert not Path("ran").exists()
    monkeypatch.chdir("colleague")
    assert "All 1 fits" in cli("rerun", "run", "workers=1").out
    (config,) = Path("run").rglob("own.yaml")
    config.write_text(config.read_text() + "\n# Changed.")
    cli("rerun", "run", "workers=1", code=2)


def test_a_plain_run_imports_nothing_from_the_colleagues_directory(cli, sent, tmp_path):
    sent()
    cli("rerun", "sent", "workers=1")
    assert results_in("outputs/sent-rerun")["true_reward"].item() == 0.5
    assert not {str(tmp_path / "colleague"), str(tmp_path)} & set(sys.path)


HANDLER = "{version: 1, handlers: {own: {(): theirs.figure.draw}}, root: {handlers: [own]}}"


def test_nothing_slips_in_by_an_override_or_a_config(cli, sent, tmp_path, monkeypatch):
    sent()
    monkeypatch.syspath_prepend(tmp_path / "colleague")
    (config,) = Path("sent").rglob("own.yaml")
    first = json.loads(Path("sent/run.json").read_text())["overrides"]
    variant = "experiment: {name: a, parts: {a: {vary: {env._target_: [theirs.lake.L]}}}}"
    for name, overrides, text in [
        ("theirs.lake", ["env=gymnasium", "env.id=theirs.lake:Lake-v0"], ""),
        ("theirs.lake.L", [], variant),
        ("theirs.lake.L", ["+baseline.a=theirs", "baseline._target_=${baseline.a}.lake.L"], ""),
        ("hydra.job_logging", [], f"hydra: {{job_logging: {HANDLER}}}"),
        ("hydra.callbacks", ["+hydra.callbacks.own._target_=theirs.lake.L"], ""),
        ("hydra.searchpath", ["hydra.searchpath=[pkg://theirs.lake]"], ""),
        ("hydra.searchpath", [], "hydra: {searchpath: [pkg://theirs.lake]}"),
        ("hydra.job.env_set", ["+hydra.job.env_set.PYTHONPATH=sent"], ""),
        ("hydra.launcher", [], "hydra: {launcher: {_target_: theirs.lake.L}}"),
        ("theirs.lake.L", ["baseline=regression", "baseline.regressor=theirs.lake.L"], ""),
        ("theirs.lake.f", ["rank_by=theirs.lake.f"], ""),
        ("theirs.lake.f", ["evaluation.estimators=[wis,theirs.lake.f]"], ""),
        ("theirs.lake.f", [], "evaluation: {rank_by: theirs.lake.f}"),
        ("output_dir", [], "output_dir: sent"),
    ]:
        lines = [line for line in first if "env=gymnasium" not in overrides or "env" not in line]
        edit(lambda manifest, own=lines + overrides: manifest.update(overrides=own))
        config.write_text(f"defaults: [config, _self_]\n{text}")
        assert f"--trust {name}\n" in cli("rerun", "sent", code=2).err
        assert not Path("ran").exists() and not Path("outputs").exists()
