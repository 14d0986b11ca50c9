"""How well `rule` finds a true rule and declines a false one, and what "more patients" delivers.

python benchmarks/rules.py [RUNS]
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from pool import QUICK, rows_of, show

import cfpt

COLUMNS = [f"x{n}" for n in range(20)]
MOST_PATIENTS = 30_000


def benefits(x: np.ndarray) -> np.ndarray:
    return (x[:, 3] > -0.3) & (x[:, 11] < 0.6)


def fitted(method: str, effect: object, size: int, columns: int, seed: list[int]) -> cfpt.Result:
    """A trial whose noise has sd 1."""
    rng = np.random.default_rng(seed)
    x, treated = rng.normal(size=(size, columns)), rng.random(size) < 0.5
    reward = rng.normal(x[:, 0] + treated * (effect(x) if callable(effect) else effect))
    table = pd.DataFrame(x, columns=COLUMNS[:columns]).assign(action=1 * treated, reward=reward)
    env = cfpt.Logs(target=table, columns={"episode": False, "state": COLUMNS[:columns]})
    return cfpt.fit(env, method, seed=seed[0], evaluation=QUICK)


def two_limits(seed: int) -> dict:
    result = fitted("rule", lambda x: np.where(benefits(x), 1, -1), 4000, 20, [seed])
    new = np.random.default_rng([seed, 1]).normal(size=(20_000, 20))
    right = (result.fit.policy.act(new, new).argmax(axis=1) == benefits(new)).mean()
    return {"log": "two limits", "right for 95%": right >= 0.95, "right": right}


def no_difference(effect: float, seed: int) -> dict:
    result = fitted("rule", effect, 4000, 20, [seed])
    claimed = any(group["differs"] for group in result.report["subgroups"]["groups"])
    return {"log": f"effect {effect}", "one row": result.scores["rows"] == 1, "subgroup": claimed}


def more_patients(effect: float, seed: int) -> dict:
    """A new log of the size asked for, with the true effect and with the estimated one."""
    asked = fitted("constant", effect, 400, 2, [seed]).report["more_patients"]
    if not asked or not 0 < (asked["patients"] or 0) <= MOST_PATIENTS:
        return {"log": "no size given"}
    shown = [
        fitted("constant", each, asked["patients"], 2, [seed, 1])
        for each in (2 * asked["gain"], effect)
    ]
    return delivered(f"effect {effect}", asked, shown)


def three_arms(best_gain: float, patients: int, seed: list[int]) -> cfpt.Result:
    """A target with two large sources. x0 decides which arm is best."""
    rng, tables = np.random.default_rng(seed), []
    for size in (patients, 1000, 1000):
        x, arm = rng.normal(size=(size, 2)), rng.integers(-1, 2, size)
        reward = rng.normal(x[:, 1] + arm * x[:, 0] * best_gain / np.sqrt(2 / np.pi))
        tables.append(pd.DataFrame(x, columns=COLUMNS[:2]).assign(action=arm + 1, reward=reward))
    columns = {"episode": False, "state": COLUMNS[:2]}
    env = cfpt.Logs(target=tables[0], source=tables[1:], columns=columns)
    return cfpt.fit(env, "select", seed=seed[0], evaluation=QUICK)


def more_patients_when_small(gain: float, seed: int, draw: int) -> dict:
    """The same for a learned policy, on a target that is only just large enough to judge."""
    asked = three_arms(gain, 90, [seed]).report["more_patients"]
    if not asked or not 0 < (asked["patients"] or 0) <= MOST_PATIENTS:
        return {"log": "no size given"}
    shown = [three_arms(each, asked["patients"], [seed, draw]) for each in (asked["gain"], gain)]
    return delivered(f"small target, gain {gain}", asked, shown)


def delivered(log: str, asked: dict, results: list[cfpt.Result]) -> dict:
    names = ("promised if as estimated", "promised", "shown if as estimated", "shown")
    shown = [result.scores["beats_practice"] for result in results]
    return {"log": log, **dict(zip(names, (asked["power"], asked["chance"], *shown), strict=True))}


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 20
    show(rows_of(two_limits, ((seed,) for seed in range(runs))))
    show(rows_of(no_difference, ((e, s) for e in (0, 0.5) for s in range(runs))))
    effects = (0.05, 0.1, 0.2, 0.3)
    show(rows_of(more_patients, ((e, s) for e in effects for s in range(min(3 * runs, 100)))))
    small = product((0.25, 0.4), range(min(5 * runs, 100)), (1, 2, 3, 4))
    show(rows_of(more_patients_when_small, small))
