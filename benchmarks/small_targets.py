"""A small hospital with large sources: what `select` gets, beside three linear peers.

    python benchmarks/small_targets.py FOLDER planted [LOGS [WORLD[:EFFECT][:summaries] ...]]
    python benchmarks/small_targets.py FOLDER real [ROUNDS [STUDY ...]]

`planted` gives GUSTO's patients a made-up drug: 200 at the target and 500 at each of 15 sources.
`real` lets each site of a trial keep a few patients as its log, and scores on its others.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from linear_peers import peers
from pool import QUICK, rows_of, show, verdicts

import cfpt

STATE = ["age", "sysbp", "pulse", "weight", "height", "sex", "Killip", "dia", "hyp", "pmi"]
WORLDS = ("same", "varied", "split", "reversed", "idle")
EFFECTS = {
    "linear": lambda z: 0.3 * z.sysbp - 0.25 * z.age + 0.05,
    "none": lambda z: 0 * z.age,
    "even": lambda z: 0.1 + 0 * z.age,
    "stepped": lambda z: 0.8 * ((z.sysbp > -0.3) & (z.age < 0.5)) - 0.35,
    "peaked": lambda z: 0.15 * z.sysbp.clip(-2.5, 2.5) ** 3,
    "curved": lambda z: 0.35 - 0.3 * np.minimum(z.age**2, 4) + 0.2 * np.tanh(z.sysbp),
}
STUDIES = {"ctn27": 44, "colorectal": 60, "opt": 60, "star_k": 40}  # The patients in a log.


@cache
def gusto(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "gusto.csv")[[*STATE, "regl"]].rename(columns={"regl": "site"})


def planted_table(folder: Path, world: str, effect: str, rng: np.random.Generator) -> tuple:
    """Every patient in random order, and the target's name."""
    table = gusto(folder).sample(frac=1, random_state=rng).reset_index(drop=True)
    z = table[STATE[:3]].apply(lambda column: (column - column.mean()) / column.std())
    site, n_sites = table["site"] - 1, table["site"].max()
    order = rng.permutation(n_sites)
    factor, shift = np.ones(n_sites), rng.normal(0, 0.25, n_sites) * (world == "varied")
    factor[order[0]] = {"reversed": -1, "idle": 0}.get(world, 1)
    factor[order[1:11]] = -1 if world == "split" else 1
    table["effect"] = factor[site] * EFFECTS[effect](z) + shift[site]
    table["action"] = rng.integers(2, size=len(table))
    course = -0.5 * z.age + 0.4 * np.tanh(z.sysbp) - 0.3 * z.pulse.abs()
    course += rng.normal(0, 0.3, n_sites)[site] + rng.normal(size=len(table))
    return table.assign(reward=course + (table["action"] - 0.5) * table["effect"]), order[0] + 1


def advised(result: cfpt.Result, patients: pd.DataFrame) -> np.ndarray:
    """The chance of action 1."""
    space, policy = result.policy.space, result.policy.policy
    if result.scores["selected"] == "practice":
        return np.full(len(patients), 0.5)
    if not space.readings:
        return np.full(len(patients), float(result.policy.recommend(space.state_labels[0]) == "1"))
    rows = np.column_stack(
        [
            patients[column.name].map(lambda value, known=column.levels: place(value, known))
            for column in space.readings
        ]
    ).astype(float)
    return policy.act(policy.begin(rows), rows)[:, space.action_labels.index("1")]


def place(value: object, levels: tuple[str, ...] | None) -> object:
    if levels is None:
        return value
    label = f"{value:g}" if isinstance(value, float) else str(value)
    return levels.index(label) if label in levels else np.nan


def selected(
    logs: pd.DataFrame, target: object, seed: int, shares_rows: bool, **columns: object
) -> cfpt.Result:
    columns |= {"episode": False, "action": "action", "reward": "reward"}
    keys = {"columns": columns, "randomised": True}
    if shares_rows:
        columns["site"] = "site"
        env = cfpt.Logs(target={"path": logs, "site": str(target)}, **keys)
        return cfpt.fit(env, "select", seed=seed, evaluation=QUICK)
    sites = {name: own.drop(columns="site") for name, own in logs.groupby("site")}
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: f"{folder}/{name}.npz" for name in sites if name != target}
        for name, path in paths.items():
            cfpt.Logs(source=sites[name], **keys).export_source(path)
        env = cfpt.Logs(source=list(paths.values()), target=sites[target], **keys)
        return cfpt.fit(env, "select", seed=seed, evaluation=QUICK)


def planted(folder: Path, name: str, seed: int) -> dict:
    world, *more = name.split(":")
    effect = next((each for each in more if each in EFFECTS), "linear")
    table, target = planted_table(folder, world, effect, np.random.default_rng(seed))
    is_target = table["site"] == target
    is_logged = table.groupby("site").cumcount() < np.where(is_target, 200, 500)
    logs, new = table[is_logged].drop(columns="effect"), table[is_target & ~is_logged]
    result = selected(logs, target, seed, "summaries" not in more, state=STATE)
    advice = {"select": advised(result, new), **peers(logs, target, new, STATE)}
    gains = {name: np.mean((own - 0.5) * new["effect"]) for name, own in advice.items()}
    scores, possible = result.scores, new["effect"].abs().mean() / 2
    return {
        "log": name,
        **verdicts(scores),
        "covered": scores["expected_low"] <= gains["select"] <= scores["expected_high"],
        "has expected": not np.isnan(scores["expected_gain"]),
        "too high": scores["expected_low"] > gains["select"],
        "error": scores["expected_gain"] - gains["select"],
        "width": scores["expected_high"] - scores["expected_low"],
        "expects gain": scores["expected_low"] > 0,
        "conflict": result.report["borrowing"]["is_conflict"],
        "worth": scores["source_worth"],
        **{name: gain / possible if possible else np.nan for name, gain in gains.items()},
    }


def real(folder: Path, study: str, round_: int, target: object) -> dict:
    table = pd.read_csv(folder / f"sites_{study}.csv")
    table = table.sample(frac=1, random_state=round_).reset_index(drop=True)
    state = [name for name in table if name not in ("site", "action", "reward", "classroom")]
    if not state:
        table, state = table.assign(everyone="all"), ["everyone"]
    is_kept = (table["site"] != target) | (table.groupby("site").cumcount() < STUDIES[study])
    logs, new = table[is_kept], table[~is_kept]
    cluster = {"cluster": "classroom"} if "classroom" in table else {}
    result = selected(
        logs,
        f"{target:g}" if study == "colorectal" else target,
        round_,
        True,
        state=state,
        **cluster,
    )
    advice = {"select": advised(result, new), **peers(logs, target, new, state)}
    share, rest = new["action"].mean(), new["reward"] - new["reward"].mean()
    effect = rest * (new["action"] / share - (1 - new["action"]) / (1 - share))
    gains = {name: np.mean((own - 0.5) * effect) for name, own in advice.items()}
    return {
        "log": study,
        **verdicts(result.scores),
        "expected": result.scores["expected_gain"],
        **gains,
    }


def targets(folder: Path, study: str) -> list:
    """The sites with 30 patients or more left to score on."""
    sizes = pd.read_csv(folder / f"sites_{study}.csv")["site"].value_counts()
    return sorted(sizes.index[sizes >= STUDIES[study] + 30])


if __name__ == "__main__":
    folder, what, chosen = Path(sys.argv[1]), sys.argv[2], sys.argv[4:]
    seeds = range(int(sys.argv[3]) if sys.argv[3:] else 40 if what == "planted" else 10)
    if what == "planted":
        show(rows_of(planted, ((folder, w, seed) for w in chosen or WORLDS for seed in seeds)))
    else:
        for study in chosen or STUDIES:
            sites = targets(folder, study)
            jobs = [(folder, study, n, site) for n in range(99) for site in sites][: len(seeds) * 4]
            show(rows_of(real, jobs))
