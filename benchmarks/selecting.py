"""`select` on the benchmark's first eight worlds: its score, its CPU time and its claims.

    python benchmarks/selecting.py FIRST_SEED SEEDS [WORLD ...]

A false gain is a verdict of `gain` for a policy that is no better than the target's clinicians.
"""

import sys
import time
from itertools import product

from pool import rows_of

import cfpt

WORLDS = list(dict.fromkeys(task.world for task in cfpt.benchmark_tasks().values()))[:8]
QUICK = cfpt.Evaluation(estimators=(), rollouts=0, draws=0)


def measured(task: cfpt.Environment, seed: int) -> dict:
    adaptive = cfpt.compare(task, "adaptive", seed=seed, evaluation=QUICK)["score"].item()
    start = time.process_time()
    row = cfpt.compare(task, "select", seed=seed, evaluation=QUICK).iloc[0]
    gain, is_claimed = row["true_reward"] - row["behavior_reward"], row["verdict"] == "gain"
    return {
        **row[["world", "clinicians", "seed", "selected", "score"]],
        "adaptive": adaptive,
        "harms": row["score"] < row["behavior_score"] - 0.05,
        "gain shown": is_claimed,
        "false gain": is_claimed and gain <= 0,
        "bound too high": is_claimed and row["gain_bound"] > gain,
        "CPU seconds": time.process_time() - start,
    }


if __name__ == "__main__":
    first, count, worlds = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:] or WORLDS
    tasks = [task for task in cfpt.benchmark_tasks().values() if task.world in worlds]
    table = rows_of(measured, product(tasks, range(first, first + count)))
    figures = table.drop(columns=["clinicians", "seed", "selected"]).set_index("world")
    print(figures.groupby("world", sort=False).mean().round(3).to_string())
    print(f"\nAll {len(table)} logs\n{figures.mean().round(3).to_string()}\n")
    print(table["selected"].value_counts().to_string())
