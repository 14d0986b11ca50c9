"""CPU seconds and peak memory to read and window a table of events, in a process of its own.

    python benchmarks/events.py [MILLIONS ...]

A stay has 1,000 events of 20 codes over about a week, and a decision every 4 hours.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

PER_STAY, PER_BLOCK = 1000, 1000
CODES = ["drug", *(f"lab_{i}" for i in range(19))]
TIMED = """
import resource, sys, time
from cfpt import Logs
columns = {"state": sys.argv[2:], "action": "drug", "event": "MEDS_DEATH"}
start = time.process_time()
log = Logs(target=sys.argv[1], columns=columns, window="4h", follow_up="7d").task(0).cohorts.target
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{len(log.state):,} | {time.process_time() - start:.0f} | {peak:.1f}")
"""


def stays(first: int, rng: np.random.Generator) -> pa.Table:
    shape = (PER_BLOCK, PER_STAY)
    length = rng.uniform(4, 12, (PER_BLOCK, 1)) * 86_400
    time = rng.uniform(1.5e9, 1.7e9, (PER_BLOCK, 1)) + np.sort(rng.random(shape)) * length
    code = rng.integers(len(CODES), size=shape)
    code[rng.random(PER_BLOCK) < 0.2, -1] = len(CODES)
    value = rng.normal(80, 20, shape).round(1).astype(np.float32)
    return pa.table(
        {
            "subject_id": first + np.arange(code.size) // PER_STAY,
            "time": time.ravel().astype("datetime64[s]"),
            "code": pa.array([*CODES, "MEDS_DEATH"]).take(code.ravel()),
            "numeric_value": pa.array(value.ravel(), mask=code.ravel() == len(CODES)),
        }
    )


def main(sizes: list[int]) -> None:
    print("events | file | decisions | CPU seconds | GB")
    for millions in sizes:
        for name, writer in (("Parquet", parquet.ParquetWriter), ("CSV", csv.CSVWriter)):
            with tempfile.TemporaryDirectory() as folder:
                path, rng = str(Path(folder) / "events"), np.random.default_rng(0)
                with writer(path, stays(0, rng).schema) as file:
                    for block in range(millions):
                        file.write_table(stays(block * PER_BLOCK, rng))
                command = [sys.executable, "-c", TIMED, path, *CODES[1:]]
                figures = subprocess.check_output(command, text=True).strip()
                print(f"{millions} million | {name} | {figures}", flush=True)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [5, 10, 20])
