"""Whole commands: wall time, and the peak memory of all their processes together.

    python benchmarks/commands.py table1 grid paper logs latent scaling
    python benchmarks/commands.py ratios [--release PYTHON] [--rows grid warm select refuse help]

Each starts in an empty directory, with no compiled code and no MLflow store. `ratios` times this
checkout in turn with release b65256a, which it installs unless given an interpreter that has it.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import cfpt

GRID = [f"{key}=range(0,1.01,0.1)" for key in ("w", "eta", "lambda")]
RELEASE = "b65256a"
TARGETS = {"grid": 0.6, "warm": 0.5, "select": 0.6, "refuse": 0.35, "help": 0.2}


def timed(python: str, directory: Path, *arguments: str, code: int = 0) -> tuple[float, float]:
    """Seconds and gigabytes."""
    directory.mkdir(exist_ok=True)
    start, peak = time.perf_counter(), 0
    with (directory / "output.txt").open("w") as output:
        command = [python, "-m", "cfpt", *arguments]
        process = psutil.Popen(command, cwd=directory, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                process.wait(0.2)
    seconds = time.perf_counter() - start
    if process.wait() != code:
        sys.exit((directory / "output.txt").read_text())
    return seconds, peak / 1e9


def measure(directory: Path, *arguments: str) -> None:
    seconds, memory = timed(sys.executable, directory, *arguments)
    print(f"{seconds:7.1f} s  {memory:5.2f} GB  cfpt {' '.join(arguments)}", flush=True)


def install_release(directory: Path) -> str:
    source, python = directory / "source", str(directory / "venv/bin/python")
    for command in (
        ["git", "clone", "--quiet", Path(__file__).parents[1], source],
        ["git", "-C", source, "checkout", "--quiet", RELEASE],
        [sys.executable, "-m", "venv", directory / "venv"],
        [python, "-m", "pip", "install", "--quiet", "-c", source / "requirements.lock", source],
    ):
        subprocess.run(command, check=True)
    return python


def commands_of(row: str, release: str, directory: Path) -> list[list[str]]:
    """Of several commands, the first only warms up and the median of the rest counts."""
    if row == "select":
        timed(release, directory, "example", str(directory / "demo"))
        suggested = shlex.split((directory / "output.txt").read_text().splitlines()[-1])
        return [["experiment=select", *suggested[1:]]]
    return {
        "grid": [["-m", *GRID, "seeds=1"]],
        "warm": [["baseline=cfpt", f"w=0.{tenths}"] for tenths in (8, 7, 6, 5)],
        "refuse": [["w=2"]] * 6,
        "help": [["--help"]] * 6,
    }[row]


def ratios(directory: Path, release: str | None, rows: list[str]) -> None:
    pythons = {"release": release or install_release(directory), "now": sys.executable}
    print("row      release              now                  time ratio (at most)")
    for row in rows:
        runs: dict[str, list[tuple[float, float]]] = {name: [] for name in pythons}
        for command in commands_of(row, pythons["release"], directory):
            for name, python in pythons.items():
                place = directory / f"{row}-{name}"
                runs[name].append(timed(python, place, *command, code=2 * (row == "refuse")))
        then, now = (
            [statistics.median(values) for values in zip(*each[1:] or each, strict=True)]
            for each in runs.values()
        )
        cells = "".join(f"{seconds:6.1f} s {memory:5.2f} GB    " for seconds, memory in (then, now))
        print(f"{row:8}{cells} {now[0] / then[0]:.2f} ({TARGETS[row]})", flush=True)


def table1(directory: Path) -> None:
    measure(directory, "experiment=table1")
    measure(directory, "experiment=table1", "seed=10")  # Now with compiled code and a store.


def write_log(path: Path, rows: int, seed: int) -> None:
    """5,000 states and 10 actions, each pair with 8 successors; episodes of about 15 steps."""
    successors = np.random.default_rng(0).integers(5000, size=(5000, 10, 8))
    rng, parts = np.random.default_rng(seed), []
    episode = np.arange(rows // 15)
    state = rng.integers(5000, size=len(episode))
    for step in range(200):
        action = (state + rng.geometric(0.4, len(state))) % 10
        ends = rng.random(len(state)) < 1 / 15
        reward = ends * np.where(rng.random(len(state)) < 0.3 + state / 10_000, 1, -1)
        columns = {"episode": episode, "step": step, "state": state, "action": action}
        parts.append(pd.DataFrame({**columns, "reward": reward, "terminal": ends.astype(int)}))
        following = successors[state, action, rng.integers(8, size=len(state))]
        episode, state = episode[~ends], following[~ends]
    pd.concat(parts).to_csv(path, index=False)


def logs(directory: Path) -> None:
    """A million rows in each file."""
    for seed, site in enumerate(("source", "target"), start=1):
        write_log(directory / f"{site}.csv", 1_000_000, seed)
    measure(directory, "env=logs", "env.source.path=source.csv", "env.target.path=target.csv")


def latent(directory: Path) -> None:
    for seed in range(4):
        cohorts, start = cfpt.Sepsis().task(seed).cohorts, time.perf_counter()
        cfpt.methods.Latent().fit(cohorts, cfpt.Weights())
        note = ", compilation included" * (seed == 0)
        print(f"{time.perf_counter() - start:7.1f} s  latent fit, seed {seed}{note}", flush=True)


def scaling(directory: Path) -> None:
    """Ten times the seeds, the points and the episodes, after a first run has compiled."""
    measure(directory, "seeds=8", "seed=90")
    for seeds in (8, 80):
        measure(directory, f"seeds={seeds}")
    for step in (0.05, 0.005):
        measure(directory, "-m", f"w=range(0,0.999,{step})")
    for factor in (1, 10):
        sizes = f"env.source.episodes={10_000 * factor}", f"env.target.episodes={2_000 * factor}"
        measure(directory, "seeds=8", "seed=80", *sizes)


BENCHMARKS: dict[str, Callable[[Path], None]] = {
    "table1": table1,
    "grid": lambda directory: measure(directory, "-m", *GRID, "seeds=1"),
    "paper": lambda directory: measure(directory, "experiment=paper"),
    "logs": logs,
    "latent": latent,
    "scaling": scaling,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--release", help=f"a Python interpreter that has release {RELEASE}")
    parser.add_argument("--rows", nargs="+", choices=TARGETS, default=list(TARGETS))
    given = parser.parse_args()
    BENCHMARKS["ratios"] = lambda directory: ratios(directory, given.release, given.rows)
    for name in ("JAX_COMPILATION_CACHE_DIR", "MLFLOW_TRACKING_URI"):
        os.environ.pop(name, None)
    for name in given.names or BENCHMARKS:
        kept = Path(tempfile.mkdtemp(prefix=f"cfpt-{name}-"))
        print(f"{name}, in {kept}", flush=True)
        BENCHMARKS[name](kept)
