"""Existing policies and typed guidelines, scored on a log."""

import numpy as np
import pandas as pd
import pytest

import cfpt
from cfpt.methods import Saved


def visits(seed, measured=False):
    """Fluids help below a pressure of 90 and harm above it. Clinicians toss a coin."""
    rng = np.random.default_rng(seed)
    pressure, fluids = rng.uniform(60, 120, 600).round(1), rng.random(600) < 0.5
    return pd.DataFrame(
        {
            "patient": range(600),
            "bp": pressure if measured else np.where(pressure < 90, "low", "normal"),
            "sex": rng.choice(["f", "m"], 600),
            "action": np.where(fluids, "fluids", "wait"),
            "reward": (rng.random(600) < np.where(fluids == (pressure < 90), 0.8, 0.2)).astype(int),
            "terminal": 1,
        }
    )


def logs(seed=0, measured=False):
    return cfpt.Logs(target=visits(seed, measured), columns={"state": ["bp", "sex"]})


def typed(tmp_path, text):
    (tmp_path / "guideline.csv").write_text(text)
    return Saved(path=tmp_path / "guideline.csv")


def test_a_guideline_is_scored(tmp_path):
    result = cfpt.fit(logs(), typed(tmp_path, "bp,action,note\nLow,fluids,why\n*,wait,\n"))
    assert result.scores["value_low"] < 0.8 < result.scores["value_high"]
    assert result.scores["beats_practice"] == 1
    assert result.policy.recommend({"bp": "normal", "sex": "f"}) == "wait"
    assert "note were not used" in result.fit.message


def test_a_guideline_with_limits_acts_on_measurements(tmp_path):
    method = typed(tmp_path, "bp,sex,action\n<=90,,fluids\n90 to 100,f,fluids\n>90,,wait\n")
    cohorts = logs(measured=True).task(0).cohorts
    cfpt.SavedPolicy(method.fit(cohorts, cfpt.Weights()).policy, cohorts.space).save(
        tmp_path / "p.npz"
    )
    policy = cfpt.load_policy(tmp_path / "p.npz")
    cases = [(90, "m"), (90.1, "m"), (99.9, "f"), (100, "f")]
    advice = [policy.recommend({"bp": bp, "sex": sex}) for bp, sex in cases]
    assert advice == ["fluids", "wait", "fluids", "wait"]


def test_clinicians_stand_in_where_it_is_silent(tmp_path):
    cohorts = logs().task(0).cohorts
    fit = typed(tmp_path, "bp,action,probability\nlow,fluids,0.75\nlow,wait,0.25\n").fit(
        cohorts, cfpt.Weights()
    )
    rows = dict(zip(cohorts.space.state_labels, fit.policy.probabilities[:, 0], strict=True))
    logged = visits(0).query("bp == 'normal' and sex == 'f'")["action"].eq("fluids").mean()
    assert (rows["low|m"], rows["normal|f"]) == pytest.approx((0.75, logged))
    assert f"{visits(0)['bp'].eq('normal').mean():.1%}" in fit.message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bp,action\nlow,fluid\n", "Did you mean fluids"),
        ("bp,action\nlow,fluids\nlow,wait\n", "repeated with another action"),
        ("bp,action\nhigh,wait\n", "no row"),
        ("pressure,action\nlow,wait\n", "needs a column"),
    ],
)
def test_bad_guidelines(tmp_path, text, message):
    with pytest.raises(cfpt.InputError, match=message):
        cfpt.fit(logs(), typed(tmp_path, text))


def test_a_policy_file_is_vouched_for_on_new_patients_only(tmp_path):
    learned = cfpt.fit(logs(), "scratch")
    learned.policy.save(tmp_path / "policy.npz")
    method = Saved(path=tmp_path / "policy.npz")
    fresh, own = (cfpt.fit(logs(seed), method).scores for seed in (1, 0))
    assert (fresh["verdict"], own["verdict"]) == ("gain", "cannot tell")
    with_old_source = cfpt.Logs(
        source=visits(0), target=visits(1), columns={"state": ["bp", "sex"]}
    )
    assert cfpt.fit(with_old_source, method).scores["value"] == pytest.approx(fresh["value"])
    as_table = typed(tmp_path, learned.policy_table().to_csv(index=False))
    assert cfpt.fit(logs(1), as_table).scores["value"] == pytest.approx(fresh["value"])
