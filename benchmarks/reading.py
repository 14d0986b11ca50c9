"""CPU seconds to read a source of a million rows and a target of a tenth of that.

    python benchmarks/reading.py [OTHER_PYTHON]

OTHER_PYTHON is an interpreter with another version of cfpt, timed on the same files.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

ROWS, STEPS = 1_000_000, 10
FEATURES = [f"x{i}" for i in range(7)]
TIMED = """
import json, sys, time
import cfpt
Logs, settings = cfpt.Logs, json.loads(sys.argv[1])
start = time.process_time()
try:
    Logs(**settings).describe()
    print(f"{time.process_time() - start:.1f}")
except cfpt.InputError:
    print("refused")
"""


def discrete(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    episode, step = np.divmod(np.arange(rows), STEPS)
    last = step == STEPS - 1
    return pd.DataFrame(
        {
            "episode": episode,
            "step": step,
            **{name: rng.choice(["low", "normal", "high"], rows) for name in FEATURES},
            "action": rng.integers(8, size=rows),
            "reward": last * rng.choice([-1, 1], rows),
            "terminal": last.astype(int),
        }
    )


def measured(rows: int, names: list[str], rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {name: rng.normal(80, 20, rows).round(3) for name in names}


def forms(rows: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(seed)
    table = discrete(rows, rng)
    yield "discrete.csv", table
    yield "discrete.parquet", table
    yield "ten unused columns.csv", table.assign(**measured(rows, list("bcdefghijk"), rng))
    yield "notes over two lines.csv", table.assign(note=np.where(table.index % 999, "", "a\nb"))
    yield "continuous.csv", table.assign(**measured(rows, FEATURES, rng))


def main(pythons: list[str]) -> None:
    print("file", *pythons, sep=" | ")
    for (name, source), (_, target) in zip(forms(ROWS, 0), forms(ROWS // 10, 1), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            settings: dict = {"columns": {"state": FEATURES}}
            for site, table in (("source", source), ("target", target)):
                settings[site] = path = str(Path(folder) / f"{site} {name}")
                (table.to_csv if name.endswith(".csv") else table.to_parquet)(path, index=False)
            commands = ([python, "-c", TIMED, json.dumps(settings)] for python in pythons)
            times = (subprocess.check_output(c, text=True, cwd=folder).strip() for c in commands)
            print(name, *times, sep=" | ", flush=True)


if __name__ == "__main__":
    main([sys.executable, *sys.argv[1:]])
