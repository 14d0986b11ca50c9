"""The time and memory of `select` on a large survival log.

python benchmarks/survival.py [PATIENTS ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parents[1]
COLUMNS = [f"x{n}" for n in range(8)]
REPEATS = 2


def cohort(size: int) -> pd.DataFrame:
    """The ill die sooner and are lost sooner, and the drug helps."""
    rng = np.random.default_rng(0)
    x, drug = rng.normal(size=(size, len(COLUMNS))).round(2), rng.random(size) < 0.5
    death = rng.exponential(600 * np.exp(0.2 * drug - 0.5 * x[:, 0]))
    lost = rng.exponential(1200 * np.exp(-0.3 * x[:, 0]))
    table = pd.DataFrame(x, columns=COLUMNS).assign(action=1 * drug, died=1 * (death <= lost))
    return table.assign(days=np.ceil(np.minimum(death, lost)))


def cost(log: Path) -> tuple[float, float]:
    """CPU seconds and peak gigabytes."""
    keys = f"""env=logs experiment=select tracking.enabled=false env.target.path={log}
        env.columns.state=[{",".join(COLUMNS)}] env.columns.event=died env.columns.event_time=days
        env.follow_up=365"""
    with tempfile.TemporaryDirectory() as folder:
        command, variables = [sys.executable, "-m", "cfpt"], {"PYTHONPATH": str(HERE)}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        run = subprocess.Popen(
            command + keys.split(), cwd=folder, env=os.environ | variables, **quiet
        )
        _, status, used = os.wait4(run.pid, 0)
    if status:
        sys.exit("The run failed.")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or [30_000, 300_000]):
        with tempfile.TemporaryDirectory() as folder:
            cohort(size).to_csv(log := Path(folder, "log.csv"), index=False)
            seconds, gigabytes = np.min([cost(log) for _ in range(REPEATS)], axis=0)
        print(f"{size:,} patients: {seconds:.1f} s and {gigabytes:.2f} GB")
