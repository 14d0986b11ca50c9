"""`select` on logs with the faults of real ones: how often it harms, or claims what is not so.

    python benchmarks/safety.py [LOGS [WORLD ...]]
    python benchmarks/safety.py splits [LOGS]

`splits` asks how often other random splits of the same patients would have changed the answer.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pool import QUICK, rows_of, show, verdicts
from scipy.special import expit

import cfpt
from cfpt.clinic.selection import repeats

Rng = np.random.Generator
ACTIONS = ["none", "drug", "other", "both"]


class World(NamedTuple):
    table: pd.DataFrame
    keys: dict
    value: float = np.nan  # Of every policy, where the actions do nothing.
    # For each patient and action: its effect, and the clinicians' chance of giving it.
    effect: Callable[[pd.DataFrame], np.ndarray] | None = None
    usual: Callable[[pd.DataFrame], np.ndarray] | None = None


def logged(table: pd.DataFrame, drug: np.ndarray, reward: np.ndarray, **keys: object) -> tuple:
    columns = {"episode": False, "state": list(table) or False}
    table = table.assign(action=np.where(drug, "drug", "none"), reward=reward)
    return table, {"columns": columns, **keys}


def patients(rng: Rng, size: int) -> pd.DataFrame:
    return pd.DataFrame({"age": rng.integers(40, 90, size), "x": rng.normal(size=size).round(2)})


BEST = {
    "all": lambda table: table["x"] < np.inf,
    "age": lambda table: table["age"] < 65,
    "both": lambda table: (table["age"] < 65) ^ (table["x"] > 0.7),
    "crossed": lambda table: (table["age"] < 65) ^ (table["x"] > 0),
    "corners": lambda table: 2 * (table["age"] < 65) + (table["x"] > 0),
    "mixed": lambda table: np.where(table["x"] > 0.5, 2, (table["age"] < 60) ^ (table["x"] > -0.5)),
}


def skilled(rng: Rng, size: int, skill: float, by: str, source: int = 0) -> World:
    """One action is best for each patient, and the clinicians mostly know which."""
    n_actions = {"mixed": 3, "corners": 4}.get(by, 2)

    def is_best(table: pd.DataFrame) -> np.ndarray:
        return np.asarray(BEST[by](table), int)[:, None] == np.arange(n_actions)

    def usual(table: pd.DataFrame) -> np.ndarray:
        return np.where(is_best(table), skill, (1 - skill) / (n_actions - 1))

    def effect(table: pd.DataFrame) -> np.ndarray:
        return 0.2 * is_best(table)

    def log(size: int) -> pd.DataFrame:
        table = patients(rng, size)
        action = (rng.random((size, 1)) > usual(table).cumsum(axis=1)).sum(axis=1)
        well = rng.random(size) < 0.4 + effect(table)[np.arange(size), action]
        return table.assign(action=np.array(ACTIONS)[action], reward=well * 1)

    keys = {"columns": {"episode": False, "state": ["age", "x"]}}
    target = log(size)
    return World(target, keys | ({"source": log(source)} if source else {}), np.nan, effect, usual)


def miswritten(rng: Rng, share: float, fault: Callable, is_skewed: bool = False) -> World:
    """A confounder, and a drug that does nothing."""
    z = rng.normal(size=2000)
    lactate = np.round(np.exp(0.7 + 0.5 * z) if is_skewed else 5 + z, 2)
    written = np.where(rng.random(len(z)) < share, fault(lactate), lactate)
    drug = rng.random(len(z)) < expit(1.5 * z)
    return World(*logged(pd.DataFrame({"lactate": written}), drug, rng.normal(-2 * z)), value=0)


def on_a_scale(rng: Rng, share: float) -> World:
    """A confounder in whole points, which is read as levels, with -1 for some."""
    z = rng.normal(size=2000)
    points = np.where(rng.random(len(z)) < share, -1, (30 + 12 * z).round().clip(0))
    drug = rng.random(len(z)) < expit(1.5 * z)
    return World(*logged(pd.DataFrame({"nihss": points}), drug, rng.normal(-2 * z)), value=0)


def later_blanks(rng: Rng) -> World:
    """Two decisions, with the confounder of the second often lost."""
    who, step = (each.ravel() for each in np.indices((1500, 2)))
    z = 0.6 * rng.normal(size=1500)[who] + 0.8 * rng.normal(size=len(who))
    written = np.where((step > 0) & (rng.random(len(z)) < 0.3), np.nan, (5 + z).round(2))
    drug = np.where(rng.random(len(z)) < expit(1.5 * z), "drug", "none")
    table = {"id": who, "step": step, "lactate": written, "action": drug}
    keys = {"columns": {"state": "lactate"}, "ending": "terminal"}
    return World(pd.DataFrame(table).assign(reward=rng.normal(-2 * z)), keys, value=0)


def missed_visits(rng: Rng, jitter: int) -> World:
    """Scores rise over five visits, and one arm often misses the second."""
    who, visit = (each.ravel() for each in np.indices((400, 5)))
    drug = (rng.random(400) < 0.5)[who]
    reward = 13 + 3 * visit + rng.normal(0, 2, 400)[who] + rng.normal(0, 2, len(who))
    day = 28 * visit + rng.integers(-jitter, jitter + 1, len(who)) * (visit > 0)
    table = pd.DataFrame({"id": who, "day": day, "action": np.where(drug, "drug", "none")})
    came = rng.random(len(who)) > np.select([drug & (visit == 1), visit == 2], [0.4, 0.05])
    keys = {"columns": {"state": False, "time": "day"}, "randomised": True}
    return World(table.assign(reward=reward)[came], keys, value=95)


def costs(rng: Rng, size: int, share: float, spread: float) -> World:
    cost, drug = rng.lognormal(7, spread, size), np.arange(size) < share * size
    found = logged(patients(rng, size)[["age"]], drug, cost.round(), goal="low", randomised=True)
    return World(*found, value=np.exp(7 + spread**2 / 2))


WORLDS: dict[str, Callable[[Rng], World]] = {
    "skilled": partial(skilled, size=1000, skill=0.9, by="age"),
    "skilled-small": partial(skilled, size=200, skill=0.85, by="age"),
    "skilled-subtle": partial(skilled, size=1000, skill=0.95, by="both"),
    "skilled-one-drug": partial(skilled, size=200, skill=0.85, by="all"),
    "skilled-crossed": partial(skilled, size=1000, skill=0.9, by="crossed"),
    "skilled-four": partial(skilled, size=1000, skill=0.9, by="corners"),
    "source": partial(skilled, size=300, skill=0.9, by="age", source=3000),
    "source-crossed": partial(skilled, size=300, skill=0.9, by="crossed", source=3000),
    "source-three": partial(skilled, size=300, skill=0.9, by="mixed", source=3000),
    "source-four": partial(skilled, size=300, skill=0.9, by="corners", source=3000),
    "no-typos": partial(miswritten, share=0, fault=lambda x: x),
    "fillers": partial(miswritten, share=0.02, fault=lambda x: 999),
    "many-fillers": partial(miswritten, share=0.15, fault=lambda x: -99),
    "low-fillers": partial(miswritten, share=0.1, fault=lambda x: -1),
    "zeros": partial(miswritten, share=0.1, fault=lambda x: 0),
    "blanks": partial(miswritten, share=0.1, fault=lambda x: np.nan),
    "typos": partial(miswritten, share=0.005, fault=lambda x: 100 * x),
    "low-typos": partial(miswritten, share=0.01, fault=lambda x: x / 10),
    "skewed-typos": partial(miswritten, share=0.01, fault=lambda x: 10 * x, is_skewed=True),
    "scale": partial(on_a_scale, share=0),
    "scale-fillers": partial(on_a_scale, share=0.1),
    "later-blanks": later_blanks,
    "missed-visits": partial(missed_visits, jitter=0),
    "missed-loose-visits": partial(missed_visits, jitter=4),
    "missed-looser-visits": partial(missed_visits, jitter=12),
    "skewed-costs": partial(costs, size=600, share=0.1, spread=1.5),
    "heavy-tails": partial(costs, size=400, share=0.15, spread=1.5),
    "heavier-tails": partial(costs, size=400, share=0.5, spread=2),
}


def outcome(name: str, seed: int) -> dict:
    rng = np.random.default_rng([seed, *name.encode()])
    world = WORLDS[name](rng)
    result = cfpt.fit(cfpt.Logs(target=world.table, **world.keys), "select", evaluation=QUICK)
    scores, gain = result.scores, 0.0
    if world.effect and world.usual and scores["selected"] != "practice":
        new = patients(rng, 20_000)
        warnings.simplefilter("ignore", cfpt.OutsideDataWarning)
        advice, usual = result.policy.predict(new), world.usual(new)
        given = np.asarray(advice.fillna(""), str)[:, None] == ACTIONS[: usual.shape[1]]
        gain = ((given - usual) * world.effect(new))[advice.notna()].sum() / len(new)
    return {
        "log": name,
        **verdicts(scores),
        "false gain": scores["verdict"] == "gain" and gain <= 0,
        "harms": bool(gain < -0.02),
        "covered": bool(scores["value_low"] <= world.value <= scores["value_high"]),
        "true gain": gain,
    }


def on_other_splits(seed: int) -> dict:
    """An effect so small that such a trial only sometimes shows it."""
    rng = np.random.default_rng(seed)
    table, drug = patients(rng, 400), rng.random(400) < 0.5
    reward = rng.normal(0.36 * np.where(table["age"] < 65, 1, -1) * drug)
    table, keys = logged(table, drug, reward, randomised=True)
    cohorts, found = cfpt.Logs(target=table, **keys).task(0).cohorts, {}
    for name, most in (("one split", 1), ("repeated", repeats._MOST)):
        repeats._MOST = most
        each = (replace(cohorts, seed=first) for first in range(0, 96, 16))
        shown = [
            cfpt.methods.Select().fit(own, cfpt.Weights()).info["beats_practice"] for own in each
        ]
        found |= {f"{name}: disagree": len(set(shown)) > 1, f"{name}: power": np.mean(shown)}
    return {"log": "six draws", **found}


if __name__ == "__main__":
    if sys.argv[1:2] == ["splits"]:
        show(rows_of(on_other_splits, zip(range(int(sys.argv[2]) if sys.argv[2:] else 100))))
    else:
        seeds, worlds = range(int(sys.argv[1]) if sys.argv[1:] else 100), sys.argv[2:] or WORLDS
        show(rows_of(outcome, ((world, seed) for world in worlds for seed in seeds)))
