import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

# Every test process, and every command that a test starts, shares compiled code.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / "outputs" / ".compiled" / "tests")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["XDG_STATE_HOME"] = str(Path(__file__).parents[1] / "outputs" / ".state")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("MLFLOW_EXPERIMENT_NAME", None)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `cfpt` in this process, in an empty directory."""
    from cfpt.cli import main
    from cfpt.runs.compute import worker
    from cfpt.runs.config import fingerprints, setups

    monkeypatch.setattr(gc, "freeze", lambda: None)  # It would keep every test's garbage.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, code=0):
        for cached in (setups._setup, setups._fingerprint, fingerprints.users_code):
            cached.cache_clear()  # As in a new process, files may have changed.
        worker._tasks.clear()
        monkeypatch.setattr(sys, "argv", ["cfpt", *map(str, arguments)])
        try:
            main()
            exited = 0
        except SystemExit as stop:
            exited = stop.code
        out, err = capsys.readouterr()
        assert exited == code, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def sepsis():
    from cfpt import Sepsis

    return Sepsis(source={"episodes": 600}, target={"episodes": 200})
