"""What is reused, what is computed again, and why."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import UNTRACKED, finish, results_in, start

from cfpt.runs.config import fingerprints
from cfpt.runs.records import is_done

SHIFTING = """
from pathlib import Path
import cfpt

class Shifting(cfpt.Sepsis):
    def fingerprint(self):
        return Path("data.txt").read_text()

    def task(self, seed):
        if seed == 1:
            Path("data.txt").write_text("second")
        return super().task(seed)
"""


def files_of(directory):
    found = (file for file in Path(directory).rglob("*") if "earlier" not in file.parts)
    return {file: file.read_bytes() for file in found if file.is_file()}


def test_every_damaged_file_is_made_again(cli, moody):
    command = [*UNTRACKED, *moody, "seeds=5", "hydra.run.dir=run"]
    cli(*command)
    whole, keys = files_of("run"), results_in("run")["key"]
    (trajectories,) = Path("run/trajectories").iterdir()
    trajectories.write_bytes(whole[trajectories][:100])
    Path("run", results_in("run")["policy"][1]).write_bytes(b"")
    Path(f"run/records/{keys[2]}.json").write_text("[]")
    record = Path(f"run/records/{keys[3]}.json")
    record.write_text(record.read_text().replace('"seed": 3', '"seed": 8'))
    Path("run/run.json").write_bytes(whole[Path("run/run.json")][:50])
    assert "Resuming: 1 of 5" in cli(*command).err
    assert files_of("run") == whole


def test_an_edited_import_starts_afresh_and_says_so(cli, moody, write):
    cli(*UNTRACKED, *moody)
    write("moody_helper.py", "# Only a comment is new.\nCOLOUR = 'blue'\n")
    assert "Resuming: 1 of 1" in cli(*UNTRACKED, *moody).err
    write("moody_helper.py", "COLOUR = 'green'\n")
    assert "Starting afresh: moody_helper.py changed since" in cli(*UNTRACKED, *moody).err


def test_a_new_version_of_a_file_reader_starts_afresh(cli, moody, monkeypatch):
    def version(name, installed=fingerprints.metadata.version):
        if name == "pyreadr":
            raise fingerprints.metadata.PackageNotFoundError(name)
        return "99" if name == "python-calamine" else installed(name)

    cli(*UNTRACKED, *moody)
    monkeypatch.setattr(fingerprints.metadata, "version", version)
    fingerprints.versions.cache_clear()
    try:
        assert "Starting afresh: python-calamine" in cli(*UNTRACKED, *moody).err
    finally:
        fingerprints.versions.cache_clear()


def test_imports_are_followed_through_packages(write, tmp_path, monkeypatch):
    write("lab/__init__.py", "")
    write("lab/tools/deep.py", "import importlib\ndef f(): importlib.import_module('far')")
    write("lab/method.py", "import cfpt, tqdm\nfrom .tools import deep\nclass M(cfpt.Sepsis): ...")
    write("lab/unused.py", "")
    write("far.py", "")
    monkeypatch.syspath_prepend(tmp_path)
    from lab.method import M

    expected = {"lab.py", "lab.method.py", "lab.tools.deep.py", "far.py", "tqdm"}
    assert set(fingerprints.users_code(M)) == expected


def test_only_code_that_computes_is_in_the_key():
    files = set(fingerprints.own_code())
    assert {"cfpt/pipeline.py", "cfpt/methods/__init__.py", "cfpt/runs/compute/saving.py"} <= files
    assert not [file for file in files if "tracking/" in file or "experiments" in file]
    source = '"""Doc."""\n# Note.\ndef f():\n    """More\n    doc."""\n    return "#" # It\'s.\n'
    assert fingerprints.without_prose(source) == ["def f():", '    return "#"']


def test_data_replaced_during_a_run_gives_no_row_under_the_old_key(cli, moody, write):
    write("shifting.py", SHIFTING)
    write("data.txt", "first")
    command = [*UNTRACKED, *moody, "env._target_=shifting.Shifting", "seeds=3", "hydra.run.dir=run"]
    assert "data changed during the run" in cli(*command, code=1).err
    assert results_in("run")["seed"].tolist() == [0]
    assert "Starting afresh: the data changed" in cli(*command).err


def test_points_that_share_a_policy_share_its_file(cli, moody):
    sweep = "baseline=bc_greedy", "evaluation.draws=1,2", "hydra.sweep.dir=run"
    cli("-m", *UNTRACKED, *moody, *sweep)
    assert len(results_in("run")) == 2
    assert len(list(Path("run/policies").glob("*.npz"))) == 1


@pytest.mark.parametrize("folder", ["run", "policies"])
def test_a_full_disk(cli, moody, monkeypatch, folder):
    def write_bytes(path, content, write=Path.write_bytes):
        if path.parent.name == folder:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", write_bytes)
        assert "the disk is full" in cli(*UNTRACKED, *moody, "hydra.run.dir=run", code=1).err
    cli(*UNTRACKED, *moody, "hydra.run.dir=run")


def test_damaged_compiled_code_is_replaced(tmp_path):
    code = """
import jax, pathlib
from cfpt.runs.compute.compile_cache import keep_compiled_code
keep_compiled_code(".")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
triple = jax.jit(lambda x: 3 * x)
triple(1)
(entry,) = pathlib.Path("cache").glob("*lambda*-cache")
entry.write_bytes(entry.read_bytes()[:40])
jax.clear_caches()
assert triple(2) == 6 and entry.stat().st_size > 40
"""
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_a_stored_run_of_version_2_is_redrawn_whole(cli):
    stored = Path(__file__).parents[1] / "stored/v2/run"
    shutil.copytree(stored, "run")
    cli("report", "run")
    assert Path("run/results.csv").read_text() == (stored / "results.csv").read_text()
    (key,) = results_in("run")["key"]
    assert is_done(stored, key, ["policy_table", "trajectories"])


def test_a_manifest_lost_before_any_fit_was_saved(cli, moody, monkeypatch):
    monkeypatch.setenv("FAIL_AT", "0")
    cli(*UNTRACKED, *moody, "hydra.run.dir=run", code=1)
    Path("run/run.json").unlink()
    monkeypatch.delenv("FAIL_AT")
    cli(*UNTRACKED, *moody, "hydra.run.dir=run")
    assert len(results_in("run")) == 1


def test_compiled_code_is_reused_with_two_devices(moody, tmp_path):
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_COMPILATION_CACHE_DIR": "cache"}
    np.savez(tmp_path / "m.npz", transitions=np.ones((1, 2, 1)), rewards=[[0, 1]], initial=[1])
    command = ["env=tabular", "env.target.path=m.npz", "env.horizon=3", "baseline=scratch"]
    command += [*moody[:2], "experiment=blank", *UNTRACKED[-2:]]
    kept = []
    for name in ("first", "second"):
        finish(start(*command, f"hydra.run.dir={name}", cwd=tmp_path, env=variables))
        assert results_in(tmp_path / name)["true_reward"].item() == 3
        kept.append({file.name for file in (tmp_path / "cache").glob("*_plan*")})
    assert kept[0] and kept[0] == kept[1]


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text("{")])
def test_a_report_does_not_drop_a_fit_whose_record_is_lost(cli, moody, damage):
    cli(*UNTRACKED, *moody, "seeds=2", "hydra.run.dir=run")
    damage(record := Path(f"run/records/{results_in('run')['key'][1]}.json"))
    before = files_of("run")
    assert f"{record} is damaged or gone" in cli("report", "run", code=2).err
    assert files_of("run") == before


def test_a_report_names_the_fits_that_failed(cli, moody, monkeypatch):
    monkeypatch.setenv("FAIL_AT", "1")
    cli("-m", *UNTRACKED, *moody, "baseline.mood=0,1", "hydra.sweep.dir=run", code=1)
    assert "left out: 1. They are of moody mood=1." in cli("report", "run").out
    assert "moody mood=1" in Path("run/report.html").read_text()
