"""Seconds that `select` takes on a small target with many sources.

    python benchmarks/many_sites.py

Run it alone. Each source has 500 patients with ten columns, and the target has 200.
"""

import subprocess
import sys
import time

import numpy as np
import pandas as pd


def seconds(n_sources: int) -> float:
    import cfpt

    rng, site = np.random.default_rng(0), np.repeat(range(n_sources + 1), 500)[300:]
    x, drug = rng.normal(size=(len(site), 10)).round(2), rng.integers(2, size=len(site))
    x[:, 6:] = x[:, 6:] > 0.5
    reward = x[:, 0] + (drug - 0.5) * (0.3 * x[:, 1] - 0.25 * x[:, 0]) + rng.normal(size=len(site))
    table = pd.DataFrame(x).add_prefix("x").assign(site=site, action=drug, reward=reward)
    columns = {"episode": False, "state": list(table)[:10], "site": "site"}
    start = time.perf_counter()
    cfpt.fit(cfpt.Logs(target={"path": table, "site": "0"}, columns=columns), "select")
    return time.perf_counter() - start


def in_new_process(n_sources: int) -> float:
    """The quicker of two new processes."""
    command = [sys.executable, __file__, "--sources", str(n_sources)]
    return min(float(subprocess.check_output(command)) for _ in range(2))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(seconds(int(sys.argv[2])))
    else:
        for n_sources in (15, 159):
            print(f"{n_sources} sources: {in_new_process(n_sources):.1f} s")
