"""`select` on the trial of incomplete_logs.py, for every layout and kind of loss.

    python benchmarks/follow_up.py idle|effect|same [RUNS [FIRST_SEED]]

`idle` runs every cell where nothing works. `effect` sets a real effect beside the textbook's test,
with the layouts in turn. `same` gives the same patients in every layout.
"""

import sys
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from incomplete_logs import (
    END,
    GAP,
    TRIALS,
    Patients,
    Seed,
    Trial,
    admitted,
    expected,
    keys_for,
    logs,
    patients,
)
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from pool import QUICK, rows_of

import cfpt
from cfpt.policies.base import Policy


@cache
def true_practice(trial: Trial) -> float:
    return expected(trial, *admitted(trial, 2_000_000, np.random.default_rng(0))).mean()


@cache
def every_course(trial: Trial, layout: str) -> tuple[cfpt.Episodes, np.ndarray]:
    """New patients, each under every sequence of actions, with their true mean outcomes."""
    age, risk, _ = admitted(trial, 2000, np.random.default_rng(1))
    courses = np.array(list(product([False, True], repeat=trial.decisions)))[:, [0, -1]]
    age, risk = (each.repeat(len(courses), axis=0) for each in (age, risk))
    drug, size = np.tile(courses, (2000, 1)), len(age)
    status = np.where(np.arange(size) % 3, "alive", "died")
    who = Patients(age, risk, drug, np.full(size, END), status, np.arange(size) % 50.0, age)
    log = cfpt.Logs(**keys_for(trial, layout, who)).task(0).cohorts.target
    return log, expected(trial, age, risk, drug)[np.argsort(np.argsort(np.array(log.ids, int)))]


def true_gain(trial: Trial, layout: str, policy: Policy) -> float:
    if not trial.has_effect:
        return 0
    log, outcome = every_course(trial, layout)
    chance = policy.along(log)[np.arange(len(log.action)), log.action]
    return (
        np.average(outcome, weights=np.multiply.reduceat(chance, log.bounds[:-1])) - outcome.mean()
    )


def textbook(trial: Trial, who: Patients) -> bool:
    """Whether always giving the drug beats never giving it, by a two-sided test at 5%.

    A patient is censored on leaving the strategy. Where a column drives the loss, the plain test
    would be biased, so an oracle weights it by the true chances."""
    means, variances = [], []
    for arm in (True, False):
        has_left = (who.drug[:, 1] != arm) & (who.time > GAP)
        own = who.drug[:, 0] == arm
        time, status = (
            np.where(has_left, GAP, who.time)[own],
            np.where(has_left, "lost", who.status)[own],
        )
        if trial.outcome == "score" or trial.loss == "column":
            second = np.where(time > GAP, trial.decisions, 1)
            weight = (status != "lost") * second / who.staying[own] ** (trial.loss == "column")
            outcome = (
                np.nan_to_num(who.score[own]) if trial.outcome == "score" else status != "died"
            )
            mean = np.average(outcome, weights=weight)
            variance = ((weight * (outcome - mean)) ** 2).sum() / weight.sum() ** 2
        elif trial.loss == "competing":
            codes = (status == "died") + 2 * (status == "home")
            apart = time + np.arange(len(time)) * 1e-7  # It would break ties at random.
            fit = AalenJohansenFitter().fit(apart, codes, event_of_interest=1)
            mean, variance = 1 - fit.cumulative_density_.iloc[-1, 0], fit.variance_.iloc[-1]
        else:
            table = KaplanMeierFitter().fit(time, status == "died").event_table
            left = table["at_risk"] - table["observed"]
            mean = (left / table["at_risk"]).prod()
            variance = mean**2 * (table["observed"] / table["at_risk"] / left).sum()
        means, variances = [*means, mean], [*variances, variance]
    return bool(means[0] - means[1] > 1.96 * np.sqrt(sum(variances)))


def outcome(trial: Trial, layout: str, seed: Seed) -> dict:
    result = cfpt.fit(logs(trial, layout, seed), "select", evaluation=QUICK)
    (candidate, judgement), scores = result.fit.extras.choice, result.scores
    gain, policy = judgement.gain, candidate.policy_on(candidate.cohorts)
    return trial._asdict() | {
        "layout": layout,
        "seed": seed,
        "estimate": gain.mean,
        "gain": scores["verdict"] == "gain",
        "cannot tell": scores["verdict"] == "cannot tell",
        "error": scores["practice_value"] - true_practice(trial),
        "covered": gain.low <= true_gain(trial, layout, policy) <= gain.high,
        "textbook": trial.has_effect and textbook(trial, patients(trial, seed)),
    }


def main(what: str, seeds: range) -> None:
    by = ["outcome", "decisions", "loss"]
    if what == "effect":
        trials = [trial._replace(has_effect=True) for trial in TRIALS]
        jobs = [(t, t.layouts[seed % len(t.layouts)], seed) for t in trials for seed in seeds]
    else:
        trials = [trial._replace(has_effect=what == "same") for trial in TRIALS]
        jobs = [(t, layout, seed) for t in trials for layout in t.layouts for seed in seeds]
    if what == "idle":  # Each cell gets patients of its own.
        jobs = [(t, layout, (seed, t.layouts.index(layout))) for t, layout, seed in jobs]
    rows = rows_of(outcome, jobs)
    if what == "same":
        gaps = rows.groupby([*by, "seed"])[["gain", "estimate", "error"]].agg(
            lambda c: np.ptp(c * 1.0)
        )
        print(gaps.groupby(by[:2]).agg(["mean", "max"]).round(5).to_string())
        return
    figures = ["gain", *["textbook"] * (what == "effect"), "cannot tell", "covered", "error"]
    cells = rows.groupby(by + ["layout"] * (what == "idle"), sort=False)
    print(cells[figures].mean().assign(noise=cells["error"].sem()).round(4).to_string())
    print(rows.groupby(by[:2])[figures].mean().round(4).to_string())
    print(len(rows), "logs:", pd.Series(rows[figures[:-1]].mean()).round(4).to_dict())


if __name__ == "__main__":
    runs, first = [*map(int, sys.argv[2:]), *[100, 0][len(sys.argv[2:]) :]]
    main(sys.argv[1], range(first, first + runs))
