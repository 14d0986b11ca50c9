"""How well tabular methods do through an encoding, and how long one takes to learn.

python benchmarks/encoding.py [SEEDS]
"""

import sys
import time

import numpy as np
import pandas as pd

from cfpt import Cohorts, EpiCare, Sepsis, Weights
from cfpt.evaluation.truth import behavior_reward, true_scores
from cfpt.methods import named
from cfpt.models.encoding import encoded
from cfpt.policies.encoded import on_readings
from cfpt.randomness import stream

SETTINGS = {
    "sepsis, noise 0": lambda _: Sepsis(readings=True),
    "sepsis, noise 1": lambda _: Sepsis(readings=True, noise=1),
    "and gaps, distractors": lambda _: Sepsis(readings=True, noise=1, missing=0.2, distractors=30),
    "EpiCare, no source": lambda seed: EpiCare(instance=seed + 1, source={"episodes": 0}),
}


def timed(raw: Cohorts) -> tuple[Cohorts, float]:
    start = time.process_time()
    return encoded(raw), time.process_time() - start


def row(setting: str, seed: int) -> dict:
    task = SETTINGS[setting](seed).task(seed)
    (cohorts, seconds), hospital = timed(task.cohorts), task.truth.target
    scores = {"clinicians": behavior_reward(hospital)}
    for name in ("bc_greedy", "pessimistic"):
        policy = on_readings(named(name).fit(cohorts, Weights()).policy, cohorts.space)
        scores[name] = true_scores(hospital, policy, stream(seed, "true reward"))["true_reward"]
    return {
        "setting": setting,
        "share with cuts": float(cohorts.space.features is not None),
        "states": np.count_nonzero(~cohorts.space.terminal),
        "cpu seconds": seconds,
        **scores,
    }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 8)
    rows = pd.DataFrame([row(setting, seed) for setting in SETTINGS for seed in seeds])
    print(rows.groupby("setting", sort=False).mean().round(3).to_string())
    large = Sepsis(readings=True, noise=1, missing=0.2, distractors=40, source={"episodes": 25_000})
    raw = large.task(0).cohorts
    steps = len(raw.source.state) + len(raw.target.state)
    print(f"{steps:,} rows of {len(raw.space.readings)} readings: {timed(raw)[1]:.1f} CPU seconds")
