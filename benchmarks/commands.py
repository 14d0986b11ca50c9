"""Whole commands: wall time, and the peak memory of all their processes together.

    python benchmarks/commands.py table1 grid paper logs latent scaling

Each starts in an empty directory, with no compiled code and no MLflow store.
"""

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


def measure(directory: Path, *arguments: str) -> None:
    start, peak = time.perf_counter(), 0
    with (directory / "output.txt").open("w") as output:
        command = [sys.executable, "-m", "cfpt", *arguments]
        process = psutil.Popen(command, cwd=directory, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.2)
    if process.returncode:
        sys.exit((directory / "output.txt").read_text())
    seconds = time.perf_counter() - start
    print(f"{seconds:7.1f} s  {peak / 1e9:5.2f} GB  cfpt {' '.join(arguments)}", flush=True)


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
    for name in sys.argv[1:] or BENCHMARKS:
        kept = Path(tempfile.mkdtemp(prefix=f"cfpt-{name}-"))
        print(f"{name}, in {kept}", flush=True)
        BENCHMARKS[name](kept)
