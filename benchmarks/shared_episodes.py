"""How often the search for episodes in both logs is right, on simulated logs.

python benchmarks/shared_episodes.py
"""

from dataclasses import replace

import numpy as np

import cfpt
from cfpt.clinic.logs.joining.twins import find_twins, summarises

SEEDS, SHARED = 30, 100
SIZES = {"source": {"episodes": 4000}, "target": {"episodes": 1000}}


def numbered(log: cfpt.Episodes, first: int) -> cfpt.Episodes:
    return replace(log, ids=tuple(map(str, range(first, first + len(log)))))


def trial(env: cfpt.Environment, seed: int) -> list[float]:
    cohorts = env.task(seed).cohorts
    source, target = cohorts.source_episodes("this benchmark"), cohorts.target
    half = len(source) // 2
    first = source.take(np.arange(half + SHARED))
    second = source.take(np.random.default_rng(seed).permutation(np.arange(half, len(source))))
    found = find_twins(numbered(first, 0), numbered(second, 10**6)) >= 0
    are_own = [summarises(source.counts, log.counts) for log in (target, second)]
    return [
        (find_twins(numbered(source, 0), numbered(target, 0)) >= 0).sum(),
        found[half:].sum(),
        found[:half].sum(),
        *([np.nan] * 2 if cohorts.space.readings else are_own),  # Raw counts are never shared.
    ]


if __name__ == "__main__":
    print(
        f"mean of {SEEDS} seeds | false, independent logs with the same ids | found of {SHARED} "
        "under other ids | false beside those | summary flagged: independent | its own half"
    )
    for env in (cfpt.Sepsis(**SIZES), cfpt.Synthetic(**SIZES), cfpt.EpiCare(**SIZES)):
        means = np.mean([trial(env, seed) for seed in range(SEEDS)], axis=0)
        print(type(env).__name__, *means.round(2), sep=" | ")
