"""Any small log, written in any layout and format, reads back as the same episodes."""

import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from cfpt import Logs


class Stay(NamedTuple):
    states: list
    actions: list
    outcome: float | None  # None if it was cut off.


def random_stays(rng, all_end):
    states = [["low", "normal", "high"], ["3", "14", "15", "92"]][rng.integers(2)]
    actions = [["wait", "fluids"], ["0", "1", "2"]][rng.integers(2)]
    outcomes = [1.0, -2.5] if all_end else [1.0, -2.5, None]
    return [
        Stay(
            rng.choice(states, length).tolist(),
            rng.choice(actions, length).tolist(),
            outcomes[i if i < 2 else rng.integers(len(outcomes))],
        )
        for i, length in enumerate(rng.integers(1, 5, rng.integers(3, 9)))
    ]


def long_table(stays):
    return pd.DataFrame(
        {
            "episode": i + 1,
            "step": t,
            "state": stay.states[t],
            "action": stay.actions[t],
            "reward": (stay.outcome or 0) * (t == len(stay.states) - 1),
            "terminal": int(stay.outcome is not None and t == len(stay.states) - 1),
        }
        for i, stay in enumerate(stays)
        for t in range(len(stay.states))
    )


def outcome_of(table, stays):
    return table["episode"].map(lambda i: stays[i - 1].outcome).astype(float)


def shuffled(table, stays):
    return table.sample(frac=1, random_state=0).rename(columns={"step": "visit"}), {}


def final_rows(table, stays):
    last = table.groupby("episode").tail(1)
    finals = last.assign(step=last["step"] + 1, action=None, reward=0.0)
    return pd.concat([table, finals]).sort_values(["episode", "step"]), {}


def padded(table, stays):
    grid = pd.MultiIndex.from_product([table["episode"].unique(), range(5)])
    table = table.set_index(["episode", "step"]).reindex(grid).rename_axis(["episode", "step"])
    return table.fillna({"state": "-1", "action": "-1", "reward": 0}).reset_index(), {}


def gymnasium(table, stays):
    is_last = table["episode"] != table["episode"].shift(-1)
    table = table.assign(
        next_observations=table["state"].shift(-1).mask(is_last, table["state"]),
        truncations=is_last & (table["terminal"] == 0),
    )
    names = {"state": "observations", "action": "actions", "terminal": "terminations"}
    return table.drop(columns=["episode", "step"]).rename(columns=names), {"episode": False}


def time_resets(table, stays):
    return table.drop(columns="episode"), {"episode": False}


def on_the_last_row(table, stays):
    table = table.assign(reward=table["reward"].where(table["terminal"] == 1))
    return table.drop(columns="terminal"), {}


def on_every_row(table, stays):
    table = table.assign(reward=outcome_of(table, stays)).drop(columns="terminal")
    return table, {}, {"reward_per": "episode"}


def as_a_censored_event(table, stays):
    outcome = outcome_of(table, stays)
    table = table.assign(died=(outcome < 0).astype(int), censored=outcome.isna().astype(int))
    rewards = {"rewards": {0: 1, 1: -2.5}}
    return table.drop(columns=["terminal", "reward"]), {"reward": "died"}, rewards


def among_sites(table, stays):
    both = pd.concat([table.assign(ward="B", reward=-table["reward"]), table.assign(ward="A")])
    return both, {"site": "ward"}


def wide(table, stays):
    table = table.assign(step=table["step"] + 1)
    table = table.pivot(index="episode", columns="step", values=["state", "action"])
    table.columns = [f"{name}{stage}" for name, stage in table.columns]
    table = table.reset_index().assign(Y=[stay.outcome for stay in stays])
    return table, {"state": "state*", "action": "action*", "reward": "Y"}


LAYOUTS = [
    shuffled,
    final_rows,
    padded,
    gymnasium,
    time_resets,
    on_the_last_row,
    on_every_row,
    as_a_censored_event,
    among_sites,
    wide,
]


def folder(table, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for part, rows in enumerate(np.array_split(np.arange(len(table)), min(11, len(table)))):
        table.iloc[rows].to_parquet(path / f"part-{part}.parquet")


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/log.csv", table.to_csv())
        archive.writestr("__MACOSX/export/._log.csv", "")


def plain_text(table):
    texts = table.select_dtypes(exclude=["number", "bool"])
    table = table.assign(**texts.astype(object).fillna(""))
    return table.astype(dict.fromkeys(table.select_dtypes("bool"), int))


def pyreadstat_writer(name):
    return lambda table, path: getattr(pytest.importorskip("pyreadstat"), name)(
        plain_text(table), path
    )


def r_file(table, path):
    pytest.importorskip("pyreadr").write_rdata(path, plain_text(table), compress="gzip")


FORMATS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "semicolons": lambda table, path: table.to_csv(path, sep=";", decimal=",", quoting=1),
    "spaces": lambda table, path: path.write_text(table.fillna(np.nan).to_string(index=False)),
    "row names": lambda table, path: table.to_csv(path, sep="\t", index_label=False),
    "gzip": lambda table, path: table.to_csv(path, compression="gzip"),
    "xz": lambda table, path: table.to_csv(path, compression="xz"),
    "zip": zipped,
    "parquet": lambda table, path: table.to_parquet(path),
    "parquet folder": folder,
    "feather": lambda table, path: table.to_feather(path),
    "json lines": lambda table, path: table.to_json(path, orient="records", lines=True),
    "json": lambda table, path: table.to_json(path, orient="records", indent=1),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "stata": lambda table, path: plain_text(table).to_stata(path),
    "spss": pyreadstat_writer("write_sav"),
    "sas": pyreadstat_writer("write_xport"),
    "r": r_file,
}


def read_back(env):
    cohorts = env.task(0).cohorts
    space, log = cohorts.space, cohorts.target
    assert not np.delete(log.reward, log.last_steps).any()
    # A wide table's state stands between the stage and the earlier actions.
    states = [label.split("|")[:2][-1] for label in space.state_labels]
    return [
        Stay(
            [states[state] for state in log.state[first : last + 1]],
            [space.action_labels[action] for action in log.action[first : last + 1]],
            log.reward[last] if np.append(space.terminal, False)[log.next_state[last]] else None,
        )
        for first, last in zip(log.bounds, log.last_steps, strict=False)
    ]


@pytest.mark.parametrize("form", FORMATS)
def test_round_trip(form, tmp_path):
    for place, layout in enumerate(LAYOUTS):
        rng = np.random.default_rng([list(FORMATS).index(form), place])
        stays = random_stays(rng, all_end=layout is wide)
        table, columns, *more = layout(long_table(stays), stays)
        FORMATS[form](table.reset_index(drop=True), path := tmp_path / f"{place}.xlsx")
        target = {"path": path, "site": "A" if "site" in columns else None}
        assert (
            read_back(Logs(target=target, columns=columns, goal="high", **dict(*more))) == stays
        ), layout
