"""Whole commands: wall time, and the peak memory of all their processes together.

    python benchmarks/commands.py table1 grid paper benchmark logs latent scaling vmap
    python benchmarks/commands.py ratios [--rows grid warm logs select] [--seed 0]
        [--release PYTHON] [--checkout DIR]

Each starts in an empty directory, with no compiled code and no MLflow store. `ratios` runs this
checkout in turn with release 9b1634f, which it installs unless given an interpreter that has it.
"""

import argparse
import compileall
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from timing import best_times

import cfpt
from cfpt.core.compiled.batching import vmapping

GRID = [f"{key}=range(0,1.01,0.1)" for key in ("w", "eta", "lambda")]
RELEASE = "9b1634f"
# The most that each row may take, as a share of the release's.
TARGETS = {
    "grid": "time at most 0.5, memory at most 1",
    "warm": "time at most 0.8, memory at most 1",
    "logs": "memory at most 1",
    "select": "memory at most 1",
}
HERE = Path(__file__).resolve().parents[1]


class Program(NamedTuple):
    python: str
    checkout: Path | None  # None for the cfpt that the interpreter has installed.


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def timed(program: Program, directory: Path, *arguments: str) -> Cost:
    directory.mkdir(exist_ok=True)
    variables = os.environ | {"PYTHONPATH": str(program.checkout or "")}
    start, peak = time.perf_counter(), 0
    with (directory / "output.txt").open("w") as output:
        command = [program.python, "-m", "cfpt", *arguments]
        process = psutil.Popen(
            command, cwd=directory, env=variables, stdout=output, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                process.wait(0.2)
    seconds = time.perf_counter() - start
    if process.wait():
        sys.exit((directory / "output.txt").read_text())
    return Cost(seconds, peak / 1e9)


def measure(directory: Path, *arguments: str) -> None:
    seconds, memory = timed(Program(sys.executable, HERE), directory, *arguments)
    print(f"{seconds:7.1f} s  {memory:5.2f} GB  cfpt {' '.join(arguments)}", flush=True)


def install_release(directory: Path) -> str:
    source, python = directory / "source", str(directory / "venv/bin/python")
    for command in (
        ["git", "clone", "--quiet", HERE, source],
        ["git", "-C", source, "checkout", "--quiet", RELEASE],
        [sys.executable, "-m", "venv", directory / "venv"],
        [python, "-m", "pip", "install", "--quiet", "-c", source / "requirements.lock", source],
    ):
        subprocess.run(command, check=True)
    return python


def commands_of(row: str, release: Program, directory: Path, seed: int) -> list[list[str]]:
    """Of several commands, the first only warms up and the median of the rest counts."""
    if row == "select":
        timed(release, directory, "example", str(directory / "demo"))
        suggested = shlex.split((directory / "output.txt").read_text().splitlines()[-1])
        return [["experiment=select", *suggested[1:]]]
    if row == "logs":
        return [million_rows(directory)]
    if row == "grid":
        return [["-m", *GRID, "seeds=1", f"seed={seed}"]]
    return [["baseline=cfpt", f"w=0.{tenths}", f"seed={seed}"] for tenths in range(8, 2, -1)]


def ratios(directory: Path, given: argparse.Namespace) -> None:
    python = os.path.abspath(given.release) if given.release else install_release(directory)
    release = Program(python, given.checkout and given.checkout.resolve())
    programs = {"release": release, "now": Program(sys.executable, HERE)}
    for program in programs.values():  # Both get bytecode, and neither pays for making it.
        if program.checkout:
            for folder in ("cfpt", "experiments"):
                compileall.compile_dir(program.checkout / folder, quiet=1)
        libraries = Path(program.python).parents[1] / "lib"
        subprocess.run([program.python, "-m", "compileall", "-qq", "-j0", libraries], check=False)
    print(f"{'row':8}{'release':21}{'now':21}time  memory")
    for row in given.rows:
        runs: dict[str, list[Cost]] = {name: [] for name in programs}
        for command in commands_of(row, release, directory, given.seed):
            for name, program in programs.items():
                runs[name].append(timed(program, directory / f"{row}-{name}", *command))
        then, now = (np.median(each[1:] or each, axis=0) for each in runs.values())
        cells = "".join(f"{seconds:6.1f} s {memory:5.2f} GB    " for seconds, memory in (then, now))
        shares = "  ".join(f"{share:.2f}" for share in now / then)
        print(f"{row:8}{cells}{shares}  ({TARGETS[row]})", flush=True)


def vmap(directory: Path) -> None:
    """CPU seconds to fit eight seeds once compiled, in turn and vmapped."""
    jobs = [(cfpt.Sepsis().task(seed).cohorts, cfpt.Weights()) for seed in range(8)]

    def fit(name: str, width: int) -> list[np.ndarray]:
        with vmapping(width):
            return [fit.policy.actions for fit in cfpt.methods.named(name).fit_batch(jobs)]

    for name in ("cfpt", "scratch"):
        rivals = {f"vmap={width}": partial(fit, name, width) for width in (1, 4)}
        np.testing.assert_array_equal(*(run() for run in rivals.values()))
        for label, seconds in best_times(rivals, repeats=3).items():
            print(f"{seconds:7.3f} CPU s  baseline={name} {label}", flush=True)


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


def million_rows(directory: Path) -> list[str]:
    """Writes two logs of that size, and gives the command for them."""
    command = ["env=logs"]
    for seed, site in enumerate(("source", "target"), start=1):
        write_log(directory / f"{site}.csv", 1_000_000, seed)
        command.append(f"env.{site}.path={directory / site}.csv")
    return command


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
    "benchmark": lambda directory: measure(directory, "experiment=benchmark"),
    "logs": lambda directory: measure(directory, *million_rows(directory)),
    "latent": latent,
    "scaling": scaling,
    "vmap": vmap,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--release", help=f"a Python interpreter that has release {RELEASE}")
    parser.add_argument("--checkout", type=Path, help="the release's source, if not installed")
    parser.add_argument("--seed", type=int, default=0, help="of the rows grid and warm")
    parser.add_argument("--rows", nargs="+", choices=TARGETS, default=list(TARGETS))
    given = parser.parse_args()
    BENCHMARKS["ratios"] = lambda directory: ratios(directory, given)
    for name in ("JAX_COMPILATION_CACHE_DIR", "MLFLOW_TRACKING_URI"):
        os.environ.pop(name, None)
    for name in given.names or BENCHMARKS:
        kept = Path(tempfile.mkdtemp(prefix=f"cfpt-{name}-"))
        print(f"{name}, in {kept}", flush=True)
        BENCHMARKS[name](kept)
