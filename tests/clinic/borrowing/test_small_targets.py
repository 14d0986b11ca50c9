"""A small target beside large sources, from the user's side."""

import numpy as np
import pandas as pd
import pytest
from support import course, judged, logs_of, trial

import cfpt
from cfpt.clinic.borrowing.posterior import posterior_of


def by_x1(x):
    return 0.8 * x[:, 1]


def gives_drug(result, x1):
    return result.policy.recommend({"x0": 0, "x1": x1, "x2": 0}) == "drug"


def expected(result):
    return [result.scores[f"expected_{name}"] for name in ("low", "gain", "high")]


def test_25_patients_get_what_the_source_knows():
    result = judged(logs_of(trial(0, 25, by_x1), trial(1, 3000, by_x1)))
    assert result.scores["verdict"] == "cannot tell" and not result.scores["beats_practice"]
    assert gives_drug(result, 0.3) and not gives_drug(result, -0.3)
    (low, gain, high), truth = expected(result), 0.4 * np.sqrt(2 / np.pi)
    assert low < truth < high and gain == pytest.approx(truth, rel=0.4)
    assert "If this hospital resembles the source" in result._repr_html_()


def test_the_expected_gain_allows_for_an_effect_that_is_a_step():
    """Smooth fits give the right advice here, but understate its gain by about 0.04."""
    errors = []
    for seed in range(0, 32, 4):
        sources = [trial(seed + k, 1000, lambda x: np.sign(x[:, 1])) for k in (1, 2, 3)]
        target = trial(seed, 2000).assign(reward=np.nan)
        posterior = posterior_of(logs_of(target, sources).task(0).cohorts, "ridge")
        advice = np.eye(2)[posterior.values.argmax(axis=1)]
        truth = np.mean((advice[:, 0] - (target["action"] == "drug")) * np.sign(target["x1"]))
        errors.append(posterior.gain(advice).mean - truth)
    assert abs(np.mean(errors)) < 0.02


def test_the_target_follows_the_sites_that_are_like_it():
    sources = [trial(k, 400, lambda x, k=k: by_x1(x) * (1 if k < 3 else -1)) for k in range(1, 7)]
    result = judged(logs_of(trial(0, 120, by_x1), sources))
    assert gives_drug(result, 0.5) and not gives_drug(result, -0.5)
    found = result.report["borrowing"]
    assert [site["chance"] > 0.5 for site in found["sites"]] == [True] * 2 + [False] * 4
    assert not found["is_conflict"]


def test_a_conflict_is_named_and_the_target_wins():
    result = judged(logs_of(trial(0, 200, 0.8), trial(1, 3000, -0.8)))
    assert gives_drug(result, 0) and result.report["borrowing"]["is_conflict"]
    assert result.scores["source_worth"] < 5


def test_a_misleading_source_does_not_hide_the_target_s_own_gain():
    def site(seed, size, sign):
        return trial(seed, size, lambda x: sign * 1.5 * x[:, 1])

    scores = judged(logs_of(site(0, 300, 1), site(1, 2000, -1))).scores
    assert scores["beats_practice"] and scores["gain"] == pytest.approx(0.6, abs=0.15)


def test_the_verdict_rests_on_the_target_alone():
    """The drug does nothing in the target, whatever the source shows."""
    source = trial(99, 2000, by_x1)
    results = [judged(logs_of(trial(seed, 120), source, randomised=True)) for seed in range(8)]
    assert sum(each.scores["beats_practice"] for each in results) <= 1
    assert abs(np.mean([each.scores["gain"] for each in results])) < 0.1
    agreeing = [each.report for each in results if not each.report["borrowing"]["is_conflict"]]
    assert {report["design"]["scored"] for report in agreeing} == {120}


def test_noise_is_no_reason_to_expect_a_gain():
    """Nothing works anywhere, yet some advice always fits the logs best."""
    results = [
        judged(logs_of(trial(k, 600, columns=6), trial(k + 50, 600, columns=6))) for k in range(8)
    ]
    assert sum(each.scores["expected_low"] > 0 for each in results) <= 1


def test_the_source_s_forecast_narrows_the_verdict():
    def with_course(table):
        return table.assign(reward=table["reward"] + table.filter(like="x").sum(axis=1))

    def margins(target, source):
        scores = judged(logs_of(target, source), "constant").scores
        return scores["value_high"] - scores["value"], scores["gain"] - scores["gain_bound"]

    logs = [with_course(trial(k, 2000 if k % 2 else 80, 0.5, columns=30)) for k in range(20)]
    alone = np.mean([margins(target, None) for target in logs[::2]], axis=0)
    helped = np.mean(list(map(margins, logs[::2], logs[1::2])), axis=0)
    assert helped[0] < alone[0]
    assert helped[1] < 0.8 * alone[1]


def test_an_untried_action_is_advised_and_never_shown():
    target = trial(0, 300).query("action == 'wait'")
    result = judged(logs_of(target, trial(1, 2000, 1.0)))
    assert gives_drug(result, 0) and result.report["borrowing"]["untried"] == ["drug"]
    assert result.scores["expected_gain"] == pytest.approx(1, abs=0.15)
    assert result.scores["verdict"] == "cannot tell" and np.isnan(result.scores["partial_gain"])


def test_bans_hold_for_an_untried_action(tmp_path):
    (tmp_path / "ban.csv").write_text("x1,action\n>=1,drug\n")
    source = trial(1, 2000, 1.0)
    source = source[(source["x1"] > -1) | (source["action"] == "wait")]
    target = trial(0, 100).query("action == 'wait'")
    result = judged(logs_of(target, source, forbid=tmp_path / "ban.csv"))
    assert [gives_drug(result, x1) for x1 in (-1.5, 0, 1.5)] == [False, True, False]


def test_a_trial_that_recorded_nothing_about_its_patients():
    target, source = (trial(k, n, 1.0)[["action", "reward"]] for k, n in ((0, 30), (1, 2000)))
    result = judged(logs_of(target, source, {"state": False}))
    assert result.policy.recommend("all") == "drug"
    share = np.mean(target["action"] == "wait")
    assert result.scores["expected_gain"] == pytest.approx(share, abs=0.15)


def test_a_chain_of_comparisons_reaches_an_action():
    first = trial(1, 1500, 0.5)
    second = trial(2, 1500, 0.5).replace({"action": {"wait": "drug", "drug": "new"}})
    result = judged(logs_of(trial(0, 60).query("action == 'wait'"), [first, second]))
    assert result.report["borrowing"]["untried"] == ["new"]
    assert 0.5 < result.scores["expected_gain"] < 1 < result.scores["expected_high"]


def test_a_level_that_the_sources_lack_counts_as_average():
    def site(seed, size):
        table = trial(seed, size, lambda x: np.sign(x[:, 2]))
        return table.assign(x2=np.where(table["x2"] > 0, "m", "f"))

    target = site(0, 30).assign(x2=["f", "m", None] * 10, reward=np.nan)
    posterior = posterior_of(logs_of(target, site(1, 3000)).task(0).cohorts, "ridge")
    effects = (posterior.values @ [1, -1]).reshape(10, 3).mean(axis=0)
    assert effects == pytest.approx([-1, 1, 0], abs=0.15)


def test_a_target_at_higher_risk_may_gain_more():
    """The drug halves a risk that is 30% here, and 4% at the sources."""

    def site(seed, size, risk):
        table, chance = trial(seed, size), np.random.default_rng([seed, 1]).random(size)
        return table.assign(reward=1 * (chance < risk / (1 + (table["action"] == "drug"))))

    sources, covered = [site(k, 3000, 0.04) for k in (97, 98, 99)], []
    for seed in range(5):
        target = site(seed, 39, 0.3)
        low, _, high = expected(judged(logs_of(target, sources, goal="low"), "constant"))
        covered.append(low < 0.15 * np.mean(target["action"] == "wait") < high)
    assert sum(covered) >= 4


def test_a_source_s_short_arm_is_named():
    source = trial(1, 400).assign(died=lambda t: t.index % 9 == 0, days=lambda t: t.index + 1.0)
    target = source[::10].assign(x0=0.5, days=lambda t: t["days"] + 0.5)
    source.loc[source["action"] == "drug", "days"] /= 10
    columns = {"event": "died", "event_time": "days"}
    said = logs_of(target, source, columns, follow_up=200).describe().partition("Target:")[0]
    assert "given drug, next to none was followed" in said


def test_no_outcome_yet():
    target = trial(0, 60).assign(reward=np.nan)
    result = judged(logs_of(target, trial(1, 2000, 1.0)))
    share = np.mean(target["action"] == "wait")
    assert result.scores["expected_gain"] == pytest.approx(share, abs=0.1)
    assert np.isnan([result.scores["value"], result.scores["practice_value"]]).all()
    with pytest.raises(cfpt.InputError, match="no outcome at all"):
        logs_of(target).describe()


def test_survival_counts_only_the_arms_that_were_followed():
    def site(seed, size, until):
        rng = np.random.default_rng(seed)
        drug, lost = rng.random(size) < 0.5, rng.uniform(0, until, size)
        death = rng.exponential(100 * (1 + drug))
        columns = {"x0": rng.normal(size=size), "action": np.where(drug, "drug", "wait")}
        return pd.DataFrame(columns | {"days": np.minimum(death, lost), "died": death < lost})

    keys = {"columns": {"event": "died", "event_time": "days"}, "follow_up": 100}
    sources = [site(1, 2500, 400), site(2, 2500, 200), site(3, 5000, 20)]
    with pytest.raises(cfpt.InputError, match="nobody was followed"):
        logs_of(site(0, 50, 20), sources, **keys).describe()
    target = site(0, 50, 20)
    scores = judged(logs_of(target, sources[:2], **keys)).scores
    truth = (np.exp(-0.5) - np.exp(-1)) * np.mean(target["action"] == "wait")
    assert scores["expected_gain"] == pytest.approx(truth, abs=0.025)
    assert np.isnan(scores["value"])


def test_small_confounded_sites_do_not_add_up_to_an_effect():
    sources = pd.concat(trial(k, 60, lean=1.5).assign(site=k) for k in range(1, 41))
    table = pd.concat([sources, trial(0, 30, lean=1.5).assign(site=0)])
    columns = {"episode": False, "state": ["x0", "x1", "x2"], "site": "site"}
    cohorts = cfpt.Logs(target={"path": table, "site": "0"}, columns=columns).task(0).cohorts
    assert abs(posterior_of(cohorts).values[:, 0].mean()) < 0.06


def test_the_spread_decides_what_one_source_is_worth():
    target, source = trial(0, 100, 0.5), trial(1, 2000, 0.5)
    close, far = (judged(logs_of(target, source, spread=s), "constant") for s in (0.001, 0.5))
    assert close.scores["source_worth"] == pytest.approx(2000, rel=0.3)
    assert far.scores["source_worth"] < 150


@pytest.mark.parametrize(("steps", "sign"), [(2, 1), (2, -1), (5, 1), (5, -1)])
def test_several_decisions(steps, sign):
    target = course(0, 60, steps, lambda x, drug: drug * x[1])
    source = course(1, 600, steps, lambda x, drug: sign * drug * x[1])
    result = judged(logs_of(target, source), "regression")
    advice = [result.policy.recommend({"x0": 0, "x1": x1}) for x1 in (1, -1)]
    assert advice == ["drug", "wait"] and result.report["borrowing"]["is_conflict"] == (sign < 0)
    low, _, high = expected(result)
    assert low < steps / np.sqrt(2 * np.pi) < high if (steps, sign) == (2, 1) else np.isnan(low)


def test_a_large_target_keeps_an_effect_that_the_terms_lack():
    def crossed(x):
        return 1.5 * np.sign(x[:, 1] * x[:, 2])

    result = judged(logs_of(trial(0, 3000, crossed), trial(1, 100)))
    cases = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    advice = [result.policy.recommend({"x0": 0, "x1": a, "x2": b}) for a, b in cases]
    assert advice == ["drug", "wait", "wait", "drug"] and result.scores["beats_practice"]


def test_kept_patients_learn_and_the_others_score():
    scores = judged(logs_of(trial(0, 2000, 1.0), trial(1, 500, 1.0), keep=30)).scores
    assert scores["verdict"] == "cannot tell"
    assert 0.4 < scores["unseen_low"] < 0.5 < scores["unseen_high"] < 0.6


@pytest.mark.parametrize("others", [10, 300])
def test_kept_practice_is_scored_only_where_advice_could_have_been(others):
    """Otherwise a mean over sites would be mostly its zeros."""
    skilled = trial(0, 300 + others, lambda x: 2 * x[:, 0], lean=1.5)
    scores = judged(logs_of(skilled, keep=300), cfpt.methods.Select(candidates=["constant"])).scores
    assert scores["selected"] == "practice"
    np.testing.assert_equal(scores["unseen_gain"], np.nan if others == 10 else 0)


def test_no_gain_is_expected_where_an_unused_column_may_explain_it():
    table = trial(0, 4000).rename(columns={"x0": "frailty"})
    leaves = np.random.default_rng(1).random(4000) < 0.75
    table.loc[leaves & (table["frailty"] < 0) & (table["action"] == "drug"), "reward"] = np.nan
    result = judged(logs_of(table, trial(1, 300), randomised=True))
    assert result.scores["verdict"] == "cannot tell" and np.isnan(expected(result)).all()
