"""Survival under censoring, against lifelines and closed forms."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from support import judged, logs_of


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
