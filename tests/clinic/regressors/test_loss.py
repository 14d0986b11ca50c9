"""Survival under censoring, against lifelines and closed forms."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter
from support import judged, logs_of

from cfpt.clinic.regressors.hazards import RiskSets, newton
from cfpt.clinic.regressors.record import target_record


def cohort(seed, size, lost_if_ill):
    """The ill have events four times as fast, and the drug halves the rate."""
    rng = np.random.default_rng(seed)
    ill, drug = rng.random((2, size)) < 0.5
    event = rng.exponential(1 / (np.where(ill, 1.6, 0.4) * np.where(drug, 0.5, 1)))
    lost = rng.exponential(1 / np.where(ill, lost_if_ill, 0.3))
    columns = {"x0": ill, "x1": rng.normal(size=size), "action": np.where(drug, "drug", "wait")}
    return pd.DataFrame(columns).assign(
        died=event <= lost, days=np.minimum(event, lost).round(3) + 0.001
    )


def fitted(table, **keys):
    roles = {"event": "died", "event_time": "days"}
    return judged(logs_of(table, columns=roles, follow_up=1, **keys), "constant")


def kaplan_meier(table, times):
    return np.asarray(KaplanMeierFitter().fit(table["days"], table["died"]).predict(times))


def test_practice_and_its_curve_are_kaplan_and_meier_s():
    table = cohort(0, 2000, lost_if_ill=0.3)
    result = fitted(table)
    curves = result.report["survival"]
    assert result.scores["practice_value"] == pytest.approx(kaplan_meier(table, 1), abs=0.005)
    assert curves["practice"] == pytest.approx(kaplan_meier(table, curves["times"]), abs=0.005)
    treated = kaplan_meier(table.query("action == 'drug'"), curves["times"])
    assert curves["policy"] == pytest.approx(treated, abs=0.01)
    mean_time = kaplan_meier(table, np.linspace(0, 1, 2000)).mean()
    assert fitted(table, survival="time").scores["practice_value"] == pytest.approx(
        mean_time, abs=0.005
    )


def test_censoring_that_depends_on_a_recorded_risk_is_weighted_for():
    table = cohort(0, 12_000, lost_if_ill=2)
    scores, truth = fitted(table).scores, np.exp(-np.array([0.2, 0.8, 0.4, 1.6]))
    assert kaplan_meier(table, 1) > truth.mean() + 0.035
    assert scores["practice_value"] == pytest.approx(truth.mean(), abs=0.015)
    assert scores["value_low"] < truth[:2].mean() < scores["value_high"]


def completed_by_arm(table, **keys):
    roles = {"event": "died", "event_time": "days"}
    record = target_record(logs_of(table, columns=roles, follow_up=1, **keys).task(0).cohorts)
    weighted = record.completed.observed * record.log.reward
    return [weighted[record.log.action == arm].mean() for arm in (0, 1)], record


def test_with_no_predictors_the_weights_are_kaplan_and_meier_s_by_arm():
    table = cohort(1, 600, 0.3).assign(x0=0, x1=0).round({"days": 1})
    table.loc[(table["action"] == "drug") & (table.index % 3 == 0), ["died", "days"]] = False, 0.1
    textbook = [float(kaplan_meier(arm, 1)) for _, arm in table.groupby("action")]
    assert completed_by_arm(table)[0] == pytest.approx(textbook, abs=1e-6)


def test_a_competing_event_gives_aalen_and_johansen_s_estimate():
    table = cohort(2, 600, 0.3).assign(x0=0, x1=0)
    table["days"] += np.arange(600) * 1e-7
    table["died"] = np.where(table.index % 3 == 0, 2, table["died"])
    textbook = [
        1 - AalenJohansenFitter().fit(arm["days"], arm["died"], 1).predict(1)
        for _, arm in table.groupby("action")
    ]
    ours = completed_by_arm(table, relabel={"died": {2: "free"}})[0]
    assert ours == pytest.approx(textbook, abs=1e-6)


def test_without_ties_the_slopes_are_cox_s():
    table = cohort(3, 3000, 1.5).astype({"x0": float})
    moment = table["days"].rank(method="first").to_numpy(int)
    lost, terms = ~table["died"].to_numpy(), table[["x0", "x1"]].to_numpy()
    slopes = newton(RiskSets(0 * moment, moment + ~lost, lost), terms, 0, np.zeros(2))
    cox = CoxPHFitter().fit(table[["x0", "x1"]].assign(t=moment, lost=lost), "t", "lost")
    assert slopes == pytest.approx(cox.params_.to_numpy(), abs=0.02)


def test_a_reading_at_the_last_visit_explains_the_loss():
    """Those who worsen mostly leave on hearing so, and would mostly have died."""
    worse, leaves, dies, drug = np.random.default_rng(0).random((4, 4000))
    worse = worse < 0.5
    lost, died = leaves < np.where(worse, 0.7, 0.05), dies < np.where(worse, 0.6, 0.1)
    first = pd.DataFrame({"patient": range(4000), "time": 0.0, "x0": False, "action": drug < 0.5})
    first = first.assign(died=died & ~lost, days=np.select([lost, died], [0.5, 0.8], 1))
    scores = fitted(pd.concat([first, first.assign(time=0.5, x0=worse)]).sort_index()).scores
    assert kaplan_meier(first, 1) > 0.75
    assert scores["practice_value"] == pytest.approx(0.65, abs=0.025)
