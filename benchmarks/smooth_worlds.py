"""`select` on patients who are not a few discrete states, beside untuned Q-learning.

    python benchmarks/smooth_worlds.py [SEEDS [WORLD[:SOURCE[:SIZES]] ...]]

A log has 2,000 episodes; with SOURCE small, source or reversed it has 300, and no source, 5,000
episodes of a shifted one, or 5,000 whose actions work the other way. SIZES, such as 100+3000,
changes those two numbers. LATENT=1 also fits `latent`.
"""

import os
import sys
from dataclasses import dataclass

import numpy as np
from patients import SMOOTH
from pool import QUICK, rows_of, show, verdicts
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import cfpt

PEERS = {
    "ridge": lambda: make_pipeline(StandardScaler(), PolynomialFeatures(2), Ridge()),
    "trees": lambda: ExtraTreesRegressor(30, min_samples_leaf=5, random_state=0),
}


class Smooth(cfpt.Environment):
    name: str

    def task(self, seed: int) -> cfpt.Task:
        world, kind, sizes = [*self.name.split(":"), "", ""][:3]
        own, theirs = map(int, (sizes or "300+5000").split("+"))
        patients, rng = SMOOTH[world], np.random.default_rng(seed)
        target, source = patients().admit(own if kind else 2000, rng), cfpt.Episodes.none()
        if kind in ("source", "reversed"):
            source = patients(is_source=True, is_reversed=kind == "reversed").admit(theirs, rng)
        space = patients().space(min(target.to_go.min(), 0))
        return cfpt.Task(cfpt.Cohorts(space, source, target, seed), np.array([False, False, True]))


@dataclass
class QLearning:
    """One regression per step, backwards, on both logs pooled. Its memory is the step."""

    models: dict
    n_actions: int

    @staticmethod
    def of(cohorts: cfpt.Cohorts, peer: str) -> "QLearning":
        logs = [log for log in (cohorts.source, cohorts.target) if len(log)]
        readings, action, outcome, time = (
            np.concatenate([getattr(log, name) for log in logs])
            for name in ("readings", "action", "reward", "time")
        )
        policy = QLearning({}, cohorts.space.n_actions)
        for step in range(time.max(), -1, -1):
            rows = np.flatnonzero(time == step)
            inputs = np.column_stack([readings[rows], action[rows]])
            policy.models[step] = PEERS[peer]().fit(inputs, outcome[rows])
            outcome[rows - 1] += policy.values(step, readings[rows]).max(axis=1) * (step > 0)
        return policy

    def values(self, step: int, readings: np.ndarray) -> np.ndarray:
        doses = (np.full(len(readings), action) for action in range(self.n_actions))
        return np.transpose([self.models[step].predict(np.c_[readings, dose]) for dose in doses])

    def begin(self, readings: np.ndarray) -> np.ndarray:
        return np.zeros(len(readings), int)

    def act(self, memory: np.ndarray, readings: np.ndarray) -> np.ndarray:
        return np.eye(self.n_actions)[self.values(memory[0], readings).argmax(axis=1)]

    def observe(self, memory: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return memory + 1


def outcome(name: str, seed: int) -> dict:
    env, patients = Smooth(name=name), SMOOTH[name.partition(":")[0]]()

    def truth(policy: object, share: float = 1) -> float:
        size = (120_000 if policy else 600_000) // patients.horizon
        return patients.admit(size, np.random.default_rng([seed, 1]), policy, share).returns.mean()

    result = cfpt.fit(env, "select", seed=seed, evaluation=QUICK)
    scores, policy, cohorts = result.scores, result.policy.policy, env.task(seed).cohorts
    practice = truth(None)
    value = practice if scores["selected"] == "practice" else truth(policy)
    is_partial = scores["partial_share"] > 0
    partial = truth(policy, scores["partial_share"]) - practice if is_partial else np.nan
    peers = {peer: truth(QLearning.of(cohorts, peer)) for peer in PEERS}
    if os.environ.get("LATENT"):
        peers["latent"] = truth(cfpt.methods.Latent().fit(cohorts, cfpt.Weights()).policy)
    return {
        "log": name,
        **verdicts(scores),
        "by model": scores["rests_on"] == "model",
        "bound above": scores["gain_bound"] > value - practice,
        "partial shown": scores["partial_bound"] > 0,
        "partial above": scores["partial_bound"] > partial,
        "covered": scores["value_low"] <= value <= scores["value_high"],
        "practice": practice,
        "select": value,
        **peers,
    }


if __name__ == "__main__":
    seeds, worlds = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or list(SMOOTH)
    for world in worlds:
        show(rows_of(outcome, ((world, seed) for seed in range(seeds))))
