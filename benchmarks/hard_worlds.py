"""Verdicts of `select` on logs unlike those of experiment=calibration.

    python benchmarks/hard_worlds.py [SEEDS [WORLD[:METHOD] ...]]

Each log has 3,000 episodes and no source. True values come from 30,000 new patients.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np
from pool import QUICK, rows_of, show, verdicts
from scipy.special import expit
from scipy.stats import ttest_ind

import cfpt
from cfpt.data import Cohorts, Episodes, Reading, Space, episodes_from_steps
from cfpt.policies.base import Policy, draw_actions

EPISODES, NEW_PATIENTS, N_READINGS = 3_000, 30_000, 4


@dataclass(frozen=True)
class Ward:
    """A severity drifts, and decides the ending. Action 1 helps the severe and harms the rest."""

    effect: float = 0  # On the log-odds of a good end.
    insight: float = 0  # The share of decisions that the clinicians make from the true severity.
    bins: int = 0  # A discrete state with this many levels, in place of four readings.
    noise: float = 0.7  # Of what the log shows, in standard deviations of the severity.
    two_levels: bool = False
    n_actions: int = 2
    horizon: int = 20
    skewed_costs: bool = False

    @property
    def space(self) -> Space:
        live = max(self.bins, 1)
        return Space(
            (*map(str, range(live)), "bad end", "good end"),
            tuple(map(str, range(self.n_actions))),
            np.arange(live + 2) >= live,
            self.horizon,
            -10.0 if self.skewed_costs else -1.0,
            readings=None if self.bins else tuple(Reading(f"r{n}") for n in range(N_READINGS)),
        )

    def felt(self, severity: np.ndarray) -> np.ndarray:
        return np.sign(severity) if self.two_levels else severity

    def shown(self, severity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = self.felt(severity)[:, None] + rng.normal(0, self.noise, (len(severity), N_READINGS))
        if self.bins:
            return (expit(1.7 * rows[:, 0]) * self.bins).astype(int)
        return np.where(rng.random(rows.shape) < 0.2, np.nan, np.exp(rows / 2))

    def admit(self, size: int, rng: np.random.Generator, policy: Policy | None = None) -> Episodes:
        patient, severity = np.arange(size), rng.normal(size=size)
        shown, steps, seen = self.shown(severity, rng), [], []
        memory = policy.begin(shown) if policy else None
        for _ in range(self.horizon):
            n, felt = len(patient), self.felt(severity)
            action = (rng.geometric(0.25, n) - 1) % self.n_actions
            action = np.where(rng.random(n) < self.insight, severity > 0, action)
            if policy:
                action = draw_actions(policy.act(memory, shown), rng)
            ends = rng.random(n) < (0.2 if self.horizon > 1 else 1)
            well = rng.random(n) < expit(self.effect * (action == 1) * np.sign(felt) - 1.5 * felt)
            reward = ends * (2.0 * well - 1) - self.skewed_costs * rng.lognormal(-3, 1.5, n)
            severity = 0.85 * severity + rng.normal(0, 0.53, n)
            after = self.shown(severity, rng)
            state, reached = (shown, after) if self.bins else np.zeros((2, n), int)
            reached = np.where(ends, max(self.bins, 1) + well, reached)
            steps.append((patient, state, action, reward, reached))
            seen.append(shown)
            if ends.all():
                break
            if policy:
                memory = policy.observe(memory[~ends], shown[~ends], action[~ends], after[~ends])
            patient, severity, shown = patient[~ends], severity[~ends], after[~ends]
        order = np.argsort(np.concatenate([step[0] for step in steps]), kind="stable")
        readings = None if self.bins else np.vstack(seen)[order]
        return replace(episodes_from_steps(steps), readings=readings)


WORLDS = {
    "sparse": Ward(bins=150, n_actions=20, noise=0),
    "single": Ward(bins=200, n_actions=5, noise=0, horizon=1),
    "skewed": Ward(bins=20, n_actions=3, noise=0, skewed_costs=True),
    "inert": Ward(insight=0.7),
    "faint": Ward(insight=0.5),
    "expert": Ward(effect=1, insight=1),
    "lapses": Ward(effect=1, insight=0.9),
    "two-levels": Ward(effect=1, insight=0.9, two_levels=True, noise=1.5),
    "gain": Ward(effect=1),
}


class Logged(cfpt.Environment):
    world: str

    def task(self, seed: int) -> cfpt.Task:
        ward = WORLDS[self.world]
        log = ward.admit(EPISODES, np.random.default_rng(seed))
        return cfpt.Task(Cohorts(ward.space, Episodes.none(), log, seed=seed), ward.space.terminal)


def textbook_claims(log: Episodes) -> bool:
    """Each first action against the others, by Welch's one-sided test with Bonferroni."""
    first = log.action[log.bounds[:-1]]
    sides = [(log.returns[first == a], log.returns[first != a]) for a in np.unique(first)]
    chances = [ttest_ind(*pair, equal_var=False, alternative="greater").pvalue for pair in sides]
    return bool(min(chances) < 0.025 / len(sides))


def outcome(name: str, seed: int) -> dict[str, object]:
    world, _, method = name.partition(":")
    result = cfpt.fit(Logged(world=world), method or "select", seed=seed, evaluation=QUICK)
    saved = None if result.scores.get("selected") == "practice" else result.policy.policy
    truth, practice = (
        WORLDS[world].admit(NEW_PATIENTS, np.random.default_rng([seed, 1]), policy).returns.mean()
        for policy in (saved, None)
    )
    scores, gain = result.scores, (truth - practice) * bool(WORLDS[world].effect)
    return {
        "log": name,
        **verdicts({"selected": method} | scores),
        "t-test claims": textbook_claims(result.task.cohorts.target),
        "gamma": scores["gamma"],
        "bound above": scores["gain_bound"] > gain,
        "covered": scores["value_low"] <= truth <= scores["value_high"],
        "true gain": gain,
    }


if __name__ == "__main__":
    seeds, worlds = int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:] or list(WORLDS)
    show(rows_of(outcome, ((world, seed) for world in worlds for seed in range(seeds))))
