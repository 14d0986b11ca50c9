"""A sweep that is hit by random kills and damaged files must end as an undisturbed one does.

    python benchmarks/faults.py [--kills 50] [--seed 0]

The seed fixes the pauses, victims and kinds of damage. What each kill interrupts depends on the
machine's speed.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from cfpt.runs.results import Results
from cfpt.runs.tracking.connection import connect

SWEEP = [
    *("-m", "w=0,0.5,1", "eta=0,0.5,1", "lambda=0,0.3,0.6,0.9", "seeds=2", "workers=2"),
    *("env.source.episodes=600", "env.target.episodes=200", "cfpi.rounds=3"),
    *("evaluation.rollouts=100", "hydra.sweep.dir=sweep"),
]
VICTIMS = {"worker": 0.8, "coordinator": 0.1, "tracker": 0.1}  # The tracker's deaths come on top.
FILES = ("sweep/records/*", "sweep/policies/*", "sweep/run.json", "sweep/*.csv", "compiled/**/*")


def start(directory: Path) -> psutil.Popen:
    directory.mkdir(exist_ok=True)
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(directory / "compiled")}
    with (directory / "output.txt").open("a") as output:
        command = [sys.executable, "-m", "cfpt", *SWEEP]
        return psutil.Popen(command, cwd=directory, env=variables, stdout=output, stderr=output)


def damage(directory: Path, rng: random.Random, pattern: str) -> bool:
    files = sorted(filter(Path.is_file, directory.glob(pattern)))
    with suppress(IndexError, ValueError, FileNotFoundError):
        file = rng.choice(files)
        content = bytearray(file.read_bytes())
        place, kind = rng.randrange(len(content)), rng.choice(["cut", "empty", "flip", "delete"])
        content[place] ^= 1
        file.write_bytes({"cut": content[:place], "flip": content}.get(kind, b""))
        if kind == "delete":
            file.unlink()
        return True
    return False


def disturb(directory: Path, kills: int, seconds: float, rng: random.Random) -> Counter:
    """`seconds` is how long the sweep takes in peace."""
    tally: Counter = Counter()
    process = start(directory)
    while tally["killed worker"] + tally["killed coordinator"] < kills:
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            process.wait(rng.uniform(0, seconds / 8))
        tally["damaged files"] += damage(directory, rng, rng.choice(FILES))
        if process.poll() is not None:  # It got through, so give it work again.
            tally["damaged files"] += sum(damage(directory, rng, FILES[0]) for _ in range(40))
            process = start(directory)
            continue
        (role,) = rng.choices(list(VICTIMS), list(VICTIMS.values()))
        with suppress(psutil.Error, IndexError):
            module = {"worker": "compute.worker", "tracker": "tracking.background"}.get(role, "")
            children = [child for child in process.children() if module in str(child.cmdline())]
            victim = rng.choice(children) if module else process
            victim.kill()
            tally[f"killed {role}"] += 1
            if victim is process:
                process.wait()
                process = start(directory)
    process.wait()
    return tally


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    given, root = parser.parse_args(), Path(tempfile.mkdtemp(prefix="cfpt-faults-"))
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    calm, stormy, began = root / "undisturbed", root / "disturbed", time.monotonic()
    assert start(calm).wait() == 0, f"The undisturbed sweep failed: see {calm}."
    tally = disturb(stormy, given.kills, time.monotonic() - began, random.Random(given.seed))
    assert start(stormy).wait() == 0, f"The last attempt failed: see {stormy}."

    expected, found = ((each / "sweep/results.csv").read_bytes() for each in (calm, stormy))
    points = Results(calm / "sweep").points
    client, experiment = connect(str(stormy / "outputs"), "cfpt")
    runs = client.search_runs([experiment])
    checks = {
        "results.csv is the same": expected == found,
        "MLflow has one run per point, and a parent": (
            sorted(run.data.tags["cfpt.point"] for run in runs) == sorted([*points, "all"])
        ),
        "every run is finished": {run.info.status for run in runs} == {"FINISHED"},
        "no traceback was printed": "Traceback" not in (stormy / "output.txt").read_text(),
    }
    print(f"{len(points)} points, in {root}: {dict(tally)}")
    for claim, holds in checks.items():
        print(f"{'yes' if holds else 'NO '}  {claim}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
