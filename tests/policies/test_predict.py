"""Advice for a whole table, against the advice for one patient at a time."""

import numpy as np
import pandas as pd
import pytest
from support import judged, logs_of, trial

import cfpt

pytestmark = pytest.mark.filterwarnings("ignore::cfpt.OutsideDataWarning")


def with_levels(table):
    return table.assign(x2=np.where(table["x2"] > 0, "m", "f"))


@pytest.mark.parametrize("method", ["rule", "regression", "scratch"])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_it_equals_recommend(tmp_path, method, is_discrete):
    (tmp_path / "ban.csv").write_text("x2,action\nm,drug\n")
    log, new = (with_levels(trial(k, n, lambda x: 2 * x[:, 1])) for k, n in ((0, 600), (1, 80)))
    if is_discrete:
        log, new = (t.assign(x0=1 * (t["x0"] > 0), x1=1 * (t["x1"] > 0)) for t in (log, new))
    policy = judged(logs_of(log, forbid=tmp_path / "ban.csv"), method).policy
    new = new.set_index(new.index[::-1]).mask(np.eye(80, 5, dtype=bool))
    advice = policy.predict(new)
    assert advice.tolist() == [policy.recommend(r) for r in new.filter(like="x").to_dict("records")]
    assert advice.index.equals(new.index) and set(advice) == {"drug", "wait"}


def test_bad_tables_are_named():
    policy = judged(logs_of(with_levels(trial(0, 200))), "regression").policy
    new = with_levels(trial(1, 5))
    with pytest.raises(cfpt.InputError, match="no column x1"):
        policy.predict(new.drop(columns="x1"))
    with pytest.raises(cfpt.InputError, match="Row 3: The policy knows no x2 'other'"):
        policy.predict(new.assign(x2=["m", "f", "m", "other", "f"]))
    with pytest.warns(cfpt.OutsideDataWarning, match="in 2 rows. x0 is far outside"):
        advice = policy.predict(new.assign(x0=[0, 0, 0, 50, 60]))
    assert advice.isna().tolist() == [False, False, False, True, True]


def test_states_by_their_ids():
    moves = np.array([[[0, 1], [0, 1]]] * 2)
    site = {"transitions": moves, "rewards": [[0, 1], [0, 0]], "initial": [1, 0]}
    policy = cfpt.fit(cfpt.Tabular(target=site, horizon=2), "scratch").policy
    assert policy.predict(pd.DataFrame({"state": [0, 1, 0]})).tolist() == ["1", None, "1"]


def rule_on(table, tmp_path):
    """Through its file, which must keep what the logs support."""
    judged(logs_of(table), "rule").policy.save(tmp_path / "rule.npz")
    return cfpt.load_policy(tmp_path / "rule.npz")


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_skewed_column_in_other_units_is_refused_and_a_subgroup_is_not(factor, tmp_path):
    table = trial(0, 1500, lambda x: np.sign(x[:, 0])).assign(x0=lambda t: 8 * np.exp(t["x0"]))
    policy, new = rule_on(table, tmp_path), trial(1, 500).assign(x0=lambda t: 8 * np.exp(t["x0"]))
    with pytest.raises(cfpt.InputError, match=r"x0 is about .* Give it in their units"):
        policy.predict(new.assign(x0=factor * new["x0"]))
    assert policy.predict(new.nlargest(50, "x0")).mode()[0] == "drug"
    assert policy.predict(new.nsmallest(50, "x0")).mode()[0] == "wait"


def test_a_rule_has_no_advice_without_a_reading_that_decides_it(tmp_path):
    table = trial(0, 1500, lambda x: np.sign(x[:, 0]))
    policy = rule_on(table, tmp_path)
    new = pd.DataFrame({"x0": [np.nan, 1, -1], "x1": [0, np.nan, np.nan], "x2": 0})
    with pytest.warns(cfpt.OutsideDataWarning, match="depends on x0"):
        assert policy.predict(new).tolist() == [None, "drug", "wait"]
        assert [policy.recommend(row) for _, row in new.iterrows()] == [None, "drug", "wait"]
    # Where the logs had such patients, the rule was learned for them too.
    table.loc[::10, "x0"] = np.nan
    assert rule_on(table, tmp_path).predict(new).notna().all()
