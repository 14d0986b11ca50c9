"""Ordinary logs in which nothing works, and which a careless reading turns into a gain."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import cohorts_of, judged, logs_of, trial, verdict_on

from cfpt import Logs, TabularPolicy
from cfpt.clinic.learners.regression import Regression

TIMED = {"event": "died", "event_time": "days"}


def people(size=2000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"patient": range(size), "x0": rng.integers(30, 80, size)})
    return table.assign(action=rng.choice(["drug", "wait"], size)), rng


def failed(result):
    return {
        c["name"]: f"{c['finding']} {c['advice']}"
        for c in result.report["checks"]
        if not c["passed"]
    }


def test_a_short_arm_is_named_with_a_follow_up_that_works():
    table, rng = people()
    death = rng.exponential(600, 2000)
    seen = rng.uniform(0, np.where(table["action"] == "drug", 360, 2000))
    table = table.assign(died=death < seen, days=np.ceil(np.minimum(death, seen)))
    result = judged(logs_of(table, columns=TIMED, follow_up=730))
    said = failed(result)["follow-up"]
    assert "given drug" in said
    assert "drug unknown" in " ".join(result.report["explanation"])
    until = float(re.search(r"follow_up=(\d+)", said)[1])
    scores = judged(logs_of(table, columns=TIMED, follow_up=until)).scores
    assert scores["verdict"] == "no gain shown"
    assert scores["practice_value"] == pytest.approx(np.exp(-until / 600), abs=0.03)


def test_late_entry_does_not_drag_survival_down():
    table, rng = people()
    table["x1"] = rng.integers(1980, 1994, 2000)
    death, seen = rng.exponential(10, 2000), 1997 - table["x1"] + rng.random(2000)
    table = table.assign(died=death < seen, days=np.minimum(death, seen))
    result = judged(logs_of(table, columns=TIMED, follow_up=10))
    assert result.scores["practice_value"] == pytest.approx(np.exp(-1), abs=0.03)
    assert re.search(
        r"whose x1 .*next to none was followed", " ".join(result.report["explanation"])
    )


def test_no_gain_rests_on_an_unmapped_code():
    table, rng = people()
    dies = rng.random(2000) < 0.3
    stay = rng.exponential(np.where(table["action"] == "drug", 40, 12))
    table = table.assign(
        died=np.where(dies, "dead", "home"), days=np.where(dies, rng.uniform(0, 28, 2000), stay)
    )

    def read(**codes):
        relabel = {"died": {"dead": "event", **codes}}
        return judged(logs_of(table, columns=TIMED, follow_up=28, relabel=relabel))

    assert read(home="lost").scores["verdict"] == "gain"
    assert "{died:{home:free}}" in failed(read())["endings"]
    free = read(home="free").scores
    assert (free["verdict"], free["practice_value"]) == (
        "no gain shown",
        pytest.approx(1 - dies.mean()),
    )


def test_the_dead_had_less_time_to_be_dosed():
    table, rng = people()
    death, dose = rng.exponential(8, 2000), rng.exponential(2, 2000)
    events = pd.concat(
        [
            table.assign(time=np.nan, code="age", value=table["x0"]),
            table.assign(time=dose, code="drug")[dose < np.minimum(death, 4)],
            table.assign(time=np.minimum(death, 5), code=np.where(death < 5, "death", "seen")),
        ]
    ).drop(columns=["x0", "action"])
    columns = {"state": "age", "action": "drug", "event": "death"}
    result = judged(
        Logs(target=events, columns=columns, window=2, follow_up=4, start=0), "constant"
    )
    assert result.scores["verdict"] == "no gain shown"
    assert result.scores["practice_value"] == pytest.approx(np.mean(death > 4))
    assert result.report["survival"]["practice"][-1] == pytest.approx(np.mean(death > 4))


def test_a_late_start_is_named_and_the_advised_layout_works():
    table, rng = people(1000)
    death, begun = np.ceil(rng.exponential(300, (2, 1000)))
    table = table.assign(
        action=begun < np.minimum(death, 400), died=death < 400, days=np.minimum(death, 400)
    )

    def read(rows, **columns):
        return judged(logs_of(rows, columns=TIMED | columns, follow_up=365))

    hidden = table.assign(v7=np.where(table["action"], begun, np.nan))
    assert "v7 seems to say when" in failed(read(hidden, ignore="v7"))["immortal time"]
    switches = pd.concat(
        [table.assign(time=0, action=False), table.assign(time=begun)[table["action"]]]
    )
    assert "only when action changes" in failed(read(switches))["immortal time"]
    events = pd.concat(
        [
            table.assign(time=np.nan, code="age", value=table["x0"]),
            table.assign(time=0, code="entry"),
            table.assign(time=begun, code="begun", value=1)[table["action"]],
            table.assign(time=table["days"], code=np.where(table["died"], "died", "seen")),
        ]
    )[["patient", "time", "code", "value"]]
    keys = {"window": 60, "start": "entry", "combine": "carry", "follow_up": 365}
    columns = {"state": "age", "action": "begun", "event": "died"}
    scores = judged(Logs(target=events, columns=columns, **keys), "constant").scores
    assert scores["verdict"] == "no gain shown"
    assert scores["practice_value"] == pytest.approx(np.mean(death > 365))


@pytest.mark.parametrize("time", [-1, 0, 0.05])
def test_an_unused_code_is_tested_like_a_column(time):
    table = trial(0, 1000, lean=-2).assign(patient=range(1000))
    events = pd.concat(
        table[["patient"]].assign(time=when, code=code, value=values)
        for when, code, values in [
            (np.nan, "age", table["x1"]),
            (time, "lactate", table["x0"]),
            (0.1, "drug", 1 * (table["action"] == "drug")),
            (0.9, "reward", table["reward"]),
        ]
    )
    columns = {"state": "age", "action": "drug", "reward": "reward"}
    assert (
        "lactate"
        in failed(judged(Logs(target=events, columns=columns, window=1)))["unused columns"]
    )
    assert not failed(
        judged(Logs(target=events, columns=columns | {"ignore": "lactate"}, window=1))
    )


def test_pooled_trials_with_other_odds():
    table, rng = people()
    late = rng.random(2000) < 0.5
    table = table.assign(study=late, reward=rng.random(2000) < 0.5 + 0.35 * late)
    table["action"] = rng.random(2000) < 0.5 + 0.35 * late
    assert "study" in failed(judged(logs_of(table, randomised=True)))["randomisation"]


def test_a_column_outside_the_state_may_explain_the_loss():
    table = trial(0, 4000).rename(columns={"x0": "frailty"})
    leaves = np.random.default_rng(1).random(4000) < 0.75
    table.loc[leaves & (table["frailty"] < 0) & (table["action"] == "drug"), "reward"] = np.nan
    assert "frailty" in failed(judged(logs_of(table, randomised=True)))["loss"]


def test_one_clinic_is_one_observation():
    table = trial(0, 2000).assign(clinic=np.arange(2000) % 20)
    table = table.assign(
        action=table["clinic"] == 0, reward=table["reward"] + (table["clinic"] == 0)
    )
    assert "clusters" in failed(judged(logs_of(table, columns={"cluster": "clinic"})))
    cohorts = logs_of(table, columns={"cluster": "clinic"}).task(0).cohorts
    assert not verdict_on(cohorts, action=1).held_out.overlap().is_sound
    halves = logs_of(table.assign(action=table["clinic"] < 10), randomised=True)
    assert "env.columns.cluster=clinic" in failed(judged(halves))["clusters"]


@pytest.mark.parametrize(
    "changed",
    [
        lambda table: table.round({"x0": 0}),
        lambda table: table.round(1),
        lambda table: table.assign(x1=np.floor(table["x1"]), x2=table["x2"] + 0.01),
    ],
)
def test_changed_copies_are_found_in_the_source(changed):
    target, others = trial(0, 600, columns=8), trial(1, 600, columns=8)
    source = changed(pd.concat([others, target])).sample(frac=1, random_state=0)
    env = logs_of(target, source, randomised=True)
    assert (env.task(0).cohorts.twins >= 0).sum() == pytest.approx(600, abs=30)
    assert logs_of(target, changed(others)).task(0).cohorts.twins is None
    with warnings.catch_warnings(action="error"):
        assert judged(env, Regression(regressor="trees")).scores["verdict"] == "no gain shown"


@pytest.mark.parametrize("role", ["unused", "time"])
def test_a_date_is_tested_and_can_join_the_state(role):
    table = trial(0, 1500, lean=2).assign(patient=range(1500))
    table["came"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        (400 * table.pop("x0")).round(), "D"
    )
    columns = {"time": "came"} if role == "time" else {}
    assert "came" in failed(judged(logs_of(table, columns=columns)))["unused columns"]
    scores = judged(logs_of(table, columns=columns | {"state": ["came", "x1"]})).scores
    assert scores["verdict"] == "no gain shown"


def test_a_later_reading_may_explain_the_loss():
    table, rng = people()
    interim = rng.normal(size=2000)
    stays = (interim > 0) | (table["action"] == "wait") | (rng.random(2000) < 0.3)
    later = table[["patient"]].assign(interim=interim)
    last = table[["patient"]].assign(reward=interim + rng.normal(size=2000))[stays]
    visits = pd.concat([table, later, last]).sort_values("patient", kind="stable")
    assert "interim" in failed(judged(logs_of(visits, randomised=True)))["loss"]
    scores = judged(logs_of(visits, columns={"state": ["x0", "interim"]}, randomised=True)).scores
    assert scores["practice_value"] == pytest.approx(0, abs=0.08)


def test_a_code_for_a_missing_outcome():
    table = trial(0)
    table.loc[(table["action"] == "drug") & (table.index % 5 == 0), "reward"] = 999
    table, columns = table.rename(columns={"reward": "y"}), {"reward": "y"}
    assert (
        "{y:{999:null}}"
        in failed(judged(logs_of(table, columns=columns, goal="high")))["outcome codes"]
    )
    for meaning, verdict in ((None, "no gain shown"), (999, "gain")):
        env = logs_of(table, columns=columns, goal="high", relabel={"y": {999: meaning}})
        assert judged(env).scores["verdict"] == verdict


def test_deaths_from_a_registry_beside_rare_visits():
    table, rng = people()
    death = rng.exponential(200, 2000)
    seen = [
        table.assign(time=day, code="visit")[
            (death > day) & ((table["action"] == "drug") | (rng.random(2000) < 0.3))
        ]
        for day in range(15, 105, 15)
    ]
    facts = [table.assign(code=code, value=table[code]) for code in ("x0", "action")]
    events = pd.concat(
        [
            *facts,
            *seen,
            table.assign(time=0, code="visit"),
            table.assign(time=death, code="died")[death < 100],
        ]
    )
    columns = {"state": "x0", "action": "action", "event": "died"}
    env = Logs(
        target=events.drop(columns=["x0", "action"]), columns=columns, window=90, follow_up=90
    )
    assert "end_of_follow_up" in failed(judged(env))["endings"]


def test_a_mix_that_equals_practice_shows_no_gain():
    """The drug works, so a log in which chance gave it less often makes a coin look better."""
    gains = 0
    for seed in range(20):
        cohorts = cohorts_of(trial(seed, 400, effect=1.0))
        coin = TabularPolicy(np.full((cohorts.space.n_states, 2), 0.5))
        gains += verdict_on(cohorts, policy=coin).verdict == "gain"
    assert gains <= 2
