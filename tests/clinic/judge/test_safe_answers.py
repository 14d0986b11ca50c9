"""The default answer does no harm on logs with the faults of real ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import cohorts_of, course, judged, logs_of, trial

import cfpt
from cfpt.clinic.borrowing.posterior import posterior_of
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.doubly_robust.scores import Estimate, skewed_interval
from cfpt.clinic.doubly_robust.unrecorded import doubted
from cfpt.clinic.regressors.action_values import _shares
from cfpt.clinic.selection.advising import _is_blind
from cfpt.clinic.selection.repeats import median_split


def well_treated(seed, size=1000):
    """The drug helps where x0 is above 0 and harms elsewhere, and the clinicians mostly know it."""
    rng, table = np.random.default_rng(seed), trial(seed, size)
    helps = table["x0"] > 0
    drug = rng.random(size) < np.where(helps, 0.9, 0.1)
    reward = rng.random(size) < 0.5 + 0.2 * drug * np.where(helps, 1, -1)
    return table.assign(action=np.where(drug, "drug", "wait"), reward=reward * 1)


def test_good_practice_is_kept(tmp_path):
    result = cfpt.fit(logs_of(table := well_treated(0)), "select")
    scores = result.scores
    assert (scores["selected"], scores["gain"], result.report["advice"]) == ("practice", 0, None)
    assert scores["value"] == pytest.approx(table["reward"].mean())
    assert result.report["headline"].endswith("Keep current practice.")
    result.policy.save(tmp_path / "policy.npz")
    saved = cfpt.load_policy(tmp_path / "policy.npz")
    assert saved.recommend({"x0": 1}) is None
    assert saved.predict(table).tolist() == [None] * len(table)
    assert result.policy_table().empty


def test_clinicians_who_never_stray_are_no_coin():
    table = trial(0, 60).assign(action=lambda t: np.where(t["x0"] > 0, "drug", "wait"))
    assert not _is_blind(logs_of(table).task(0).cohorts)
    assert _is_blind(logs_of(trial(0, 600)).task(0).cohorts)


def test_a_named_policy_that_seems_worse_is_saved_but_not_advised():
    result = judged(logs_of(well_treated(0)), "constant")
    assert result.scores["gain"] < 0
    assert result.policy.recommend({"x0": 1}) in ("drug", "wait")
    assert "The policy, which is not advised" in result._repr_html_()
    assert "The advice" in judged(logs_of(trial(0, 300, 1)), "constant")._repr_html_()


def test_there_is_no_advice_after_a_failed_check_of_confounding():
    table = trial(0, 1500, effect=1, lean=2).rename(columns={"x0": "frail"})
    result = judged(logs_of(table))
    assert (result.scores["verdict"], result.scores["selected"]) == ("cannot tell", "practice")


def test_the_seed_does_not_decide():
    env = logs_of(trial(3, 300, lambda x: 0.35 * np.sign(x[:, 1])), randomised=True)
    first, second = (judged(env, seed=seed).scores for seed in (0, 5))
    pd.testing.assert_series_equal(pd.Series(first), pd.Series(second))


def test_splits_are_repeated_while_they_could_change_the_answer():
    cohorts = logs_of(trial(0, 100)).task(0).cohorts

    def answer(*leads):
        tried = []

        def attempt(own):
            tried.append(pd.Series({"lead": leads[own.seed]}))
            return tried[-1]

        return median_split(attempt, cohorts).lead, len(tried)

    assert answer(2.0) == (2.0, 1)
    assert answer(0.3, -1.0, -1.2) == (-1.0, 3)
    assert answer(0.3, -0.5, -1.2, -0.9, -0.8) == (-0.8, 5)


@pytest.mark.parametrize("fault", [lambda x: 999, lambda x: 100 * x])
def test_a_miswritten_confounder_fakes_no_gain(fault):
    gains = []
    for seed in range(6):
        table, rng = trial(seed, 2000, lean=1.5), np.random.default_rng(seed)
        table = table.assign(reward=table["reward"] + table["x0"], x0=table["x0"] + 5)
        table["x0"] = table["x0"].mask(rng.random(2000) < 0.04, fault(table["x0"]))
        gains.append(judged(logs_of(table), "constant").report["arms"][0]["gain"].mean)
    assert abs(np.mean(gains)) < 0.035


def test_a_gain_must_hold_without_the_outliers():
    failed = []
    for rng in map(np.random.default_rng, range(4)):
        z = rng.normal(size=3000)
        written = np.exp(0.5 * z) * np.where(rng.random(3000) < 0.01, 10, 1)
        drug = rng.random(3000) < expit(1.5 * z)
        table = pd.DataFrame({"x": written, "action": drug * 1, "reward": rng.normal(-2 * z)})
        report = judged(logs_of(table), "constant").report
        assert report["verdict"] != "gain"
        failed += [each["name"] for each in report["checks"] if not each["passed"]]
    assert set(failed) == {"doubtful values"}


def with_lost_values(seed, code, levels=None, effect=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=2000)
    z = z if levels is None else z.round().clip(-2, 2)
    written = pd.Series(
        (60 + 12 * z).round() if levels is None else np.take(levels, z.astype(int) + 2)
    )
    drug = rng.random(2000) < expit(1.5 * z)
    table = {"x": written.mask(rng.random(2000) < 0.15, code), "action": drug * 1}
    return pd.DataFrame(table).assign(reward=rng.normal(2 * z + effect * drug))


@pytest.mark.parametrize(
    ("code", "levels"),
    [
        (np.nan, None),
        (0, None),
        (88, None),
        (9, [1, 2, 3, 4, 5]),
        ("Unknown", [*"abcde"]),
        ("Not done", [*"abcde"]),
        ("N/K", [1, 2, 3, 4, 5]),
        ("9", [*"abcde"]),
    ],
)
def test_a_gain_must_hold_where_the_confounder_is_known(code, levels):
    def verdict(effect):
        return judged(logs_of(with_lost_values(0, code, levels, effect)), "constant").report[
            "verdict"
        ]

    assert (verdict(0), verdict(1)) == ("cannot tell", "gain")


@pytest.mark.parametrize(("chances", "is_doubted"), [((0.5, 0.2, 0.8), 1), ((0.1, 0.4, 0.8), 0)])
def test_minus_one_beside_no_and_yes_is_a_level_only_if_it_keeps_the_trend(chances, is_doubted):
    rng = np.random.default_rng(0)
    level = rng.integers(-1, 2, 900)
    drug = rng.random(900) < np.take(chances, level + 1)
    table = pd.DataFrame({"x": level, "action": drug * 1, "reward": rng.normal(size=900)})
    found = doubted(cohorts_of(table).derive(target_nuisances).propensity)
    assert (found.steps.sum() if found else 0) == is_doubted * (level == -1).sum()


@pytest.mark.parametrize("is_lost", [True, False])
def test_a_later_blank_is_doubted_if_the_clinicians_saw_more(is_lost):
    table, rng = course(0, 1500, 2, lambda x, drug: x[0]), np.random.default_rng(1)
    is_blank = (table["step"] == 1) & (rng.random(len(table)) < 0.4)
    written = table["x0"].mask(is_blank)
    seen = table["x0"] if is_lost else written.ffill()
    table = table.assign(x0=written, action=1 * (rng.random(len(table)) < expit(1.5 * seen)))
    found = doubted(cohorts_of(table).derive(target_nuisances).propensity)
    assert (found.steps[is_blank].mean() if found else 0) == is_lost


def test_a_confounder_is_found_behind_its_units():
    table = trial(0, 1500, lean=2)
    table["crp"] = (50 + 10 * table.pop("x0")).round(2).astype(str) + " mg/L"
    failed = [each for each in judged(logs_of(table)).report["checks"] if not each["passed"]]
    assert [each["finding"] for each in failed] == [
        "Columns outside the state predict the action: crp."
    ]


def test_a_source_without_the_target_s_confounder_lends_nothing():
    report = judged(logs_of(trial(0, 200, lean=2), trial(1, 2000, lean=2).assign(x0=np.nan))).report
    assert report["borrowing"] is None
    assert any("does not record x0" in each for each in report["explanation"])


def test_the_clinicians_skill_counts_where_the_effects_model_misses_it():
    def crossed(seed, size):
        rng, table = np.random.default_rng(seed), trial(seed, size, columns=2)
        helps = (table["x0"] > 0) ^ (table["x1"] > 0)
        drug = helps ^ (rng.random(size) < 0.1)
        return table.assign(action=drug * 1, reward=rng.normal(0.4 * (drug == helps)))

    # One action for all is right half the time, and the clinicians nine times in ten.
    logs = (cohorts_of(crossed(seed, 400), source=crossed(seed + 50, 2000)) for seed in range(8))
    gains = [posterior_of(each).gain(np.tile([1.0, 0], (400, 1))).mean for each in logs]
    assert np.mean(gains) == pytest.approx(-0.4 * 0.4, abs=0.06)


def test_a_scale_that_is_read_as_levels_is_adjusted_for():
    gains = []
    for seed in range(8):
        table = trial(seed, 2000, lean=1.5, columns=1)
        table["reward"] += table["x0"]
        table["x0"] = (30 + 12 * table["x0"]).round().clip(0)
        env = logs_of(table, columns={"discrete": "x0"})
        gains.append(judged(env, "constant").report["arms"][0]["gain"].mean)
    assert abs(np.mean(gains)) < 0.04


def test_a_real_floor_is_no_filler():
    table = trial(0, 2000, effect=0.5, lean=1.5)
    table["x0"] = table["x0"].clip(-0.5)
    assert doubted(cohorts_of(table).derive(target_nuisances).propensity).steps.mean() < 0.01


def test_a_source_s_lost_values_lend_nothing():
    source, target = with_lost_values(0, np.nan), with_lost_values(1, np.nan).dropna()[:30]
    scores = judged(logs_of(target, source), "constant").scores
    assert abs(scores["expected_gain"]) < 0.08


def test_a_small_arm_that_missed_the_long_tail_shows_no_gain():
    cost = np.sort(np.random.default_rng(0).lognormal(7, 1.5, 600))
    is_new = np.isin(np.arange(600), np.arange(0, 570, 10))  # None of the dearest 5%.
    table = pd.DataFrame({"x": "all", "action": np.where(is_new, "new", "usual"), "cost": cost})
    scores = judged(logs_of(table, columns={"reward": "cost"}, randomised=True), "constant").scores
    assert scores["verdict"] == "no gain shown"
    assert scores["value_low"] < np.exp(7 + 1.5**2 / 2) < scores["value_high"]


def test_halls_interval_inverts_his_transformation():
    found, skew = Estimate(10, 2, 1e9), 0.2
    t = (found.mean - skewed_interval(found, skew).high) / found.error
    assert t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6 == pytest.approx(-1.959964)
    assert skewed_interval(found, -skew).high == pytest.approx(10 + 2 * 1.959964)


def test_a_member_that_is_nearly_zero_does_not_crush_the_others():
    useful, noise = np.random.default_rng(0).normal(size=(2, 500))
    shares = _shares(np.column_stack([useful, 1e-4 * noise]), 0.9 * useful + noise)
    assert shares[0] > 0.85
    assert shares.sum() <= 1 + 1e-6


def lossy_trial(seed, size):
    """70% survive on the drug and 60% without, and most on the drug are lost along the way."""
    rng = np.random.default_rng(seed)
    drug = rng.random(size) < 0.5
    death = rng.exponential(-365 / np.log(np.where(drug, 0.7, 0.6)))
    seen = np.where(drug, rng.exponential(300, size), np.inf).clip(max=400)
    days, action = np.ceil(np.minimum(death, seen)), np.where(drug, "drug", "none")
    return pd.DataFrame({"x": "all", "action": action, "days": days, "died": 1 * (death < seen)})


@pytest.mark.parametrize("method", ["scratch", "blind", "pessimistic"])
def test_tables_allow_for_the_lost(method):
    keys = {"columns": {"event": "died", "event_time": "days"}, "follow_up": 365}
    env = logs_of(lossy_trial(0, 3000), lossy_trial(1, 3000), **keys)
    result = cfpt.fit(env, method, evaluation=cfpt.Evaluation(judge=False))
    assert result.policy.recommend("all") == "drug"
    estimates = [result.scores[name] for name in ("fqe", "cfpe", "wdr")]
    assert estimates == pytest.approx([0.7] * 3, abs=0.04)


def confounded_sites(bad):
    """At the `bad` sites, the frail get the drug less often. It does nothing anywhere."""
    parts = [trial(k, 300, lean=2 * (k in bad)).assign(site=f"h{k}") for k in range(4)]
    return pd.concat(parts).rename(columns={"x0": "frail"})


def beside_confounded(bad):
    target = {"path": trial(9, 60).drop(columns="x0").assign(site="ours"), "site": "ours"}
    columns = {"episode": False, "state": ["x1", "x2"], "site": "site"}
    return cfpt.Logs(target=target, source=confounded_sites(bad), columns=columns)


def test_a_confounded_source_lends_nothing(tmp_path):
    result = judged(beside_confounded({2}))
    assert [site["name"] for site in result.report["borrowing"]["sites"]] == ["h0", "h1", "h3"]
    assert any("h2 can lend nothing" in e and "frail" in e for e in result.report["explanation"])
    assert judged(beside_confounded({0, 1, 2, 3})).report["borrowing"] is None
    env = cfpt.Logs(
        source=confounded_sites({1, 2}), columns={"episode": False, "state": ["x1", "x2"]}
    )
    with pytest.raises(cfpt.InputError, match="predict the action: frail"):
        env.export_source(tmp_path / "summary.npz")
    assert not (tmp_path / "summary.npz").exists()


@pytest.mark.parametrize("method", ["pooled", "cfpt"])
def test_a_confounded_site_lends_nothing_to_a_table(method):
    result = judged(beside_confounded({2}), method)
    assert set(result.cohorts.source.site) == {"h0", "h1", "h3"}
    assert any("h2 can lend nothing" in e and "frail" in e for e in result.report["explanation"])
    with pytest.raises(cfpt.InputError, match="predict the action: frail"):
        judged(beside_confounded({0, 1, 2, 3}), method)


def test_a_table_in_other_units_is_refused():
    table = trial(0, 400, lambda x: np.sign(x[:, 0])).assign(x0=lambda t: 75 + 12 * t["x0"])
    policy = judged(logs_of(table), "rule").policy
    with pytest.raises(cfpt.InputError, match=r"x0 is about 16.* Give it in their units"):
        policy.predict(table.assign(x0=2.2 * table["x0"]))
    with pytest.warns(cfpt.OutsideDataWarning):
        assert [policy.recommend(each) for each in ({"x0": 0.9}, {})] == [None, None]


def test_a_confounder_is_found_among_many_commoner_codes():
    rng, who = np.random.default_rng(0), np.arange(400)
    frail = rng.random(400) < 0.3
    drug = rng.random(400) < np.where(frail, 0.1, 0.6)
    rows = [(-1, f"lab{k}", 1.0, rng.random(400) < 0.5) for k in range(230)]
    rows += [(-1, "frail", 1.0, frail), (-1, "age", 60.0, who >= 0), (0, "drug", 1.0, drug)]
    parts = [
        pd.DataFrame({"id": who[has], "time": t, "code": c, "value": v}) for t, c, v, has in rows
    ]
    parts.append(pd.DataFrame({"id": who, "time": 0.9, "code": "well", "value": ~frail * 1.0}))
    columns = {"state": "age", "action": "drug", "reward": "well"}
    env = cfpt.Logs(target=pd.concat(parts), columns=columns, window=1, start=0)
    assert "predict the action: frail" in " ".join(judged(env, "constant").report["explanation"])


def test_a_like_source_can_vouch_for_a_long_course():
    """The clinicians lean on x0, which does not matter, and x1 decides whom the drug helps."""

    def logs(seed, size, sign=1):
        table, rng = (
            course(seed, size, 5, lambda x, drug: 0 * drug),
            np.random.default_rng([seed, 1]),
        )
        drug = rng.random(len(table)) < expit(table["x0"])
        reward = table["reward"] + sign * drug * table["x1"]
        return table.assign(action=np.where(drug, "drug", "wait"), reward=reward)

    select = cfpt.methods.Select(candidates=["regression regressor=ridge"])
    like, unlike = (judged(logs_of(logs(0, 30), logs(1, 600, sign)), select) for sign in (1, -1))
    assert like.policy.recommend({"x0": 0, "x1": 1}) == "drug"
    assert unlike.scores["selected"] == "practice"
