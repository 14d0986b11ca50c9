"""How often the benchmark's 95% intervals hold the true value.

Two quick methods run on a pool of seeds, which stands for all seeds. Each trial draws a few from
the pool, with replacement, and makes intervals as the report does. Beside them are the plain
percentile intervals from resampling each task on its own, which is what rliable does.

    python benchmarks/interval_coverage.py [POOL]
"""

import sys

import numpy as np
import pandas as pd

import cfpt
from cfpt.runs.experiments.aggregates import Bootstrap, interquartile_mean, mean
from cfpt.runs.experiments.leaderboard import HARM, stratum_of

METHODS, TRIALS, RESAMPLES = ("pessimistic", "bc_greedy"), 1000, 1000
QUICK = cfpt.Evaluation(estimators=(), draws=0, rollouts=0)


def pool(seeds: int) -> np.ndarray:
    """Tasks by seeds, for each method and then the clinicians."""
    tables = []
    for env in cfpt.benchmark_tasks().values():
        rows = cfpt.compare(env, METHODS, seeds=seeds, evaluation=QUICK)
        tables.append([*rows["score"].to_numpy().reshape(2, -1), rows["behavior_score"][:seeds]])
    return np.array(tables).swapaxes(0, 1)


def intervals(bootstrap: Bootstrap, scores: np.ndarray) -> dict:
    first, second, clinicians = scores
    return {
        "mean": bootstrap.of(mean, first),
        "iqm": bootstrap.of(interquartile_mean, first),
        "harm": bootstrap.of(mean, (first < clinicians - HARM) * 1.0),
        "above .5": bootstrap.profile(first, [0.5])[0],
        "improvement": bootstrap.improvement(first, second),
    }


def coverage(scores: np.ndarray) -> pd.DataFrame:
    tasks, rng, lines = cfpt.benchmark_tasks(), np.random.default_rng(0), {}
    truth = intervals(Bootstrap(list(tasks), scores.shape[2], 1), scores)
    for seeds in (2, 3, 5, 10, 20):
        ours = Bootstrap([stratum_of(task.world) for task in tasks.values()], seeds, RESAMPLES)
        plain = Bootstrap(list(tasks), seeds, RESAMPLES)
        plain.tail = 0.025
        for name, bootstrap in (("the report", ours), ("each task on its own", plain)):
            draws = rng.integers(scores.shape[2], size=(TRIALS, seeds))
            trials = [intervals(bootstrap, scores[..., drawn]) for drawn in draws]
            lines[name, seeds] = {
                key: np.mean([trial[key].low <= true.mean <= trial[key].high for trial in trials])
                for key, true in truth.items()
            }
    return pd.DataFrame(lines).T.sort_index()


if __name__ == "__main__":
    print(coverage(pool(int(sys.argv[1]) if sys.argv[1:] else 50)).to_string())
