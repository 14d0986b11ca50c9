"""Actions that some patients must not get."""

import numpy as np
import pytest
from support import judged, logs_of, trial

import cfpt
from cfpt.methods import Saved


def forbidding(tmp_path, text, table=None):
    (tmp_path / "forbid.csv").write_text(text)
    table = trial(0, 600, 2) if table is None else table
    return logs_of(table, forbid=tmp_path / "forbid.csv")


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize("method", ["constant", "rule", "regression", "scratch", "random"])
def test_every_method_and_its_file_obey_and_a_gap_lifts_nothing(method, is_discrete, tmp_path):
    table = trial(0, 600, 2, columns=2)
    if is_discrete:
        table[["x0", "x1"]] = table[["x0", "x1"]].round().clip(-1, 1).astype(int)
    result = judged(forbidding(tmp_path, "x1,action\n>=1,drug\n", table), method)
    result.policy.save(tmp_path / "policy.npz")
    for policy in (result.policy, cfpt.load_policy(tmp_path / "policy.npz")):
        chances = [policy.admit({"x0": 0, "x1": x}).probabilities()["drug"] for x in (1, None, 0)]
        assert chances[:2] == [0, 0] and chances[2] >= 0.5
    advised = result.fit.policy.along(result.cohorts.target)[:, 0]
    assert not advised[table["x1"] >= 1].any()


def test_breaches_are_counted_and_kept(tmp_path):
    env, table = forbidding(tmp_path, "x1,action\n>=1,drug\n"), trial(0, 600, 2)
    inside = table.query("x1 >= 1")
    assert f"{inside['action'].eq('drug').sum()} of {len(inside)} such logged" in env.describe()
    assert len(env.task(0).cohorts.target) == 600
    rule = judged(env, "constant").fit.tables["rule"]
    assert rule.to_numpy().tolist() == [[">=1 or missing", "wait"], ["", "drug"]]


def test_a_saved_policy_takes_the_new_log_s_bans(tmp_path):
    judged(logs_of(trial(1, 600, 2)), "constant").policy.save(tmp_path / "old.npz")
    result = judged(forbidding(tmp_path, "x1,action\n>=1,drug\n"), Saved(path=tmp_path / "old.npz"))
    assert [result.policy.recommend({"x1": x}) for x in (2, 0)] == ["wait", "drug"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,action\n>1,*\n", "forbids every action"),
        ("x1,x2,action\n>1,,drug\n,>0,wait\n", "forbids every action at"),
        ("x1,age,action\n>1,>80,drug\n", "has the column age"),
        ("x1,action\n>1,drugs\n", "Did you mean drug"),
    ],
)
def test_bad_bans(tmp_path, text, message):
    with pytest.raises(cfpt.InputError, match=message):
        forbidding(tmp_path, text).task(0)


def test_a_group_that_never_gets_an_action_is_found():
    table = trial(0, 2000, 1).assign(x3=lambda t: np.where(t.index % 30, "no", "allergic"))
    assert not logs_of(table).task(0).cohorts.space.bans
    table.loc[table["x3"] == "allergic", "action"] = "wait"
    env = logs_of(table)
    result = judged(env)
    assert "drug is never given where x3 is allergic" in env.describe()
    assert result.scores["verdict"] == "gain"
    assert [result.policy.recommend({"x0": 0, "x3": x}) for x in ("no", "allergic")] == [
        "drug",
        "wait",
    ]


def test_alternatives_are_bracketed_among_other_conditions(tmp_path):
    assert "where x1 >= 1 or missing" in forbidding(tmp_path, "x1,action\n>=1,drug\n").describe()
    both = forbidding(tmp_path, "x0,x1,action\n<0,>=1,drug\n").describe()
    assert "where (x0 < 0 or missing) and (x1 >= 1 or missing)" in both
