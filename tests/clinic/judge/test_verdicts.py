"""Verdicts on logs whose truth is known. Each safeguard has a test that fails without it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import (
    cohorts_of,
    course,
    episodes_of,
    judged,
    logs_of,
    reference_file,
    space_of,
    trial,
    verdict_on,
)

import cfpt
from cfpt.clinic.doubly_robust.held_out import common_share, fixed
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.judge.judgement import judge_of
from cfpt.data.claims import Check
from cfpt.envs.worlds import World
from cfpt.methods import Select

FEW = Select(candidates=["bc", "pooled", "spibb"])
SMALL = {"source": {"episodes": 1000}, "target": {"episodes": 1000}}
FOLDED = cfpt.Evaluation(folds=2, rollouts=0, resamples=20)


def test_a_real_gain_is_claimed_with_its_condition():
    result = cfpt.fit(World(), FEW)
    scores, text = (
        result.scores,
        " ".join([result.report["headline"], *result.report["explanation"]]),
    )
    assert (scores["beats_practice"], scores["checks_passed"]) == (1, 1)
    assert 0 < scores["gain_bound"] < scores["true_reward"] - scores["behavior_reward"]
    assert scores["value_low"] < scores["true_reward"] < scores["value_high"]
    assert "if the record holds what drove treatment" in text and "rests on a model" in text
    assert f"gamma = {scores['gamma']:.2f}" in text
    assert scores["practice_value"] == pytest.approx(scores["observed_reward"])


def test_confounding_by_the_state_is_adjusted_for():
    judgement = verdict_on(cohorts_of(trial(0, 3000, effect=-0.3, lean=1.5)), action=1)
    assert judgement.value.low < 0 < judgement.value.high
    assert judgement.gain.mean == pytest.approx(0.15, abs=0.06)


def lottery(seed, size=600, states=100, arms=4):
    rng = np.random.default_rng(seed)
    state = [f"s{number}" for number in rng.integers(states, size=size)]
    columns = {"x": state, "action": rng.integers(arms, size=size), "reward": rng.normal(size=size)}
    return logs_of(pd.DataFrame(columns))


def test_a_learned_policy_is_scored_on_patients_that_it_never_saw():
    scores = judged(lottery(0), "scratch").scores
    assert scores["verdict"] == "no gain shown"
    assert scores["gain"] < 0.2
    # The saved policy looks far better on its own patients, and the interval spans that too.
    assert scores["value_high"] > 0.5


def test_the_best_of_many_arms_shares_its_risk_and_is_shrunk():
    results = [judged(lottery(seed, states=2, arms=8), "constant") for seed in range(6)]
    best = [max(arm["gain"].mean for arm in each.report["arms"]) for each in results]
    assert np.mean([each.scores["gain"] for each in results]) < np.mean(best) / 2
    gain = results[0].scores
    above, below = (
        gain["value_high"] - gain["practice_value"] - best[0],
        best[0] - gain["gain_bound"],
    )
    assert below / above > 0.85 * norm.ppf(0.025 / 8) / norm.ppf(0.025)


def test_a_small_arm_with_no_events_shows_little():
    table = trial(0, 1025).assign(action=["drug"] * 25 + ["wait"] * 1000)
    table["reward"] = 1 * ((table.index < 25) | (table.index % 10 > 0))
    assert verdict_on(cohorts_of(table)).verdict == "no gain shown"


def test_a_handful_of_patients_cannot_tell():
    table = trial(0, 500).assign(action=["drug"] * 8 + ["wait"] * 492)
    table.loc[:7, "reward"] = 9 + table["reward"][:8] / 100
    judgement = verdict_on(cohorts_of(table))
    assert judgement.verdict == "cannot tell"
    assert judgement.value[1:] == pytest.approx((min(table["reward"]), max(table["reward"])))


def test_weights_that_lose_patients_cannot_tell():
    table = trial(0, 1000, effect=1)
    table.loc[table["x1"] > 0, "action"] = "wait"
    cohorts = cohorts_of(table)
    judgement = verdict_on(replace(cohorts, space=replace(cohorts.space, bans=())))
    assert judgement.held_out.overlap().effective > 100
    assert judgement.verdict == "cannot tell"


def test_the_outcome_s_coding_changes_no_verdict():
    table = course(1, 600, 6, lambda x, drug: 0.3 * drug).query("step <= patient % 6")
    is_last = table["step"] == table["patient"] % 6
    outcome = np.where(is_last, np.where(table["reward"] > 0, "alive", "dead"), "")
    table = table.assign(terminal=is_last, reward=outcome)
    plain, wide = (
        verdict_on(cohorts_of(table, rewards={"dead": dead, "alive": alive}))
        for dead, alive in ((0, 1), (-30, -10))
    )
    assert plain.verdict == wide.verdict == "gain"
    assert 20 * plain.gain.low == pytest.approx(wide.gain.low, rel=0.01)


@pytest.mark.parametrize("kind", ["severity", "misrecorded"])
def test_select_keeps_practice_when_clinicians_knew_more(kind):
    result = cfpt.fit(World(kind=kind, **SMALL), FEW, evaluation=FOLDED)
    scores = result.scores
    assert (scores["verdict"], scores["selected"]) == ("cannot tell", "practice")
    assert scores["true_reward"] == scores["behavior_reward"]
    named = cfpt.fit(World(kind=kind, **SMALL), "bc_greedy", evaluation=FOLDED)
    assert named.scores["gain_bound"] < named.scores["true_reward"] - scores["true_reward"] < 0
    assert set(named.report["doubts"]) >= {"wdr", "fqe", "cfpe"}
    assert not named.report["is_advised"]


def test_an_unused_column_fails_only_if_it_predicts_treatment_and_its_advice_works():
    def judgement(lean, state):
        return verdict_on(cohorts_of(trial(0, 1500, lean=lean), columns={"state": state}))

    assert judgement(0, ["x1"]).verdict == "no gain shown"
    (failure,) = judgement(1, ["x1"]).failed
    assert "x0" in failure.finding and "x2" not in failure.finding
    assert judgement(1, ["x1", "x0"]).verdict == "no gain shown"


def test_clusters_are_what_is_counted():
    table = trial(0, 2000).assign(clinic=np.arange(2000) % 20)
    table["action"] = np.where(table["clinic"] % 2, "drug", "wait")
    table["reward"] += (table["clinic"] % 2) * 0.3 + (table["clinic"] // 2 - 4.5) / 4
    ignored, counted = (
        verdict_on(cohorts_of(table, columns={role: "clinic"})).verdict
        for role in ("ignore", "cluster")
    )
    assert (ignored, counted) == ("gain", "no gain shown")
    few = cohorts_of(table.assign(clinic=table["clinic"] % 4), columns={"cluster": "clinic"})
    assert "only 4 clusters" in verdict_on(few).failed[0].finding


def test_a_trial_has_no_talk_of_hidden_factors_and_must_be_one():
    judgement = verdict_on(cohorts_of(trial(0, effect=1), randomised=True))
    assert judgement.headline == "This policy is shown to beat current practice."
    assert np.isnan(judgement.gamma)
    with pytest.raises(cfpt.InputError, match="predicted by x0"):
        judged(logs_of(trial(0, lean=1), randomised=True), "constant")


def test_a_tiny_log_cannot_tell():
    log = episodes_of(*[[(0, 0, 1, 1)]] * 25, *[[(0, 1, 0, 1)]] * 14)
    judgement = verdict_on(cfpt.Cohorts(space_of(2, 2, [1]), log, log))
    assert (judgement.basis, judgement.verdict) == ("weights", "cannot tell")


def test_cut_episodes_are_weighted_for():
    scores = cfpt.fit(
        World(step_rewards=True, cut=0.2, **SMALL), "random", evaluation=FOLDED
    ).scores
    assert scores["value_low"] < scores["wis"] < scores["value_high"]
    assert scores["value_low"] < scores["true_reward"] < scores["value_high"]
    weighted, logged = (
        scores[name] - scores["behavior_reward"] for name in ("practice_value", "observed_reward")
    )
    assert abs(weighted) < abs(logged) / 2


def test_the_aids_trial_gets_the_textbook_s_answer():
    table = pd.read_csv(reference_file("actg175.csv")).drop(columns=["pidnum", "days"])
    columns = {"state": list(table)[:-2], "action": "arms", "reward": "cens"}
    result = judged(logs_of(table, columns=columns, rewards={0: 1, 1: 0}))
    assert (result.scores["verdict"], result.policy.recommend({"age": 30})) == ("gain", "1")
    assert result.scores["gain"] == pytest.approx(0.049, abs=0.007)
    assert result.scores["value_high"] - result.scores["value_low"] < 1.25 * 0.068


def test_rounding_is_no_gain():
    cohorts = cohorts_of(trial(0, 100).assign(action="drug"))
    judgement = verdict_on(cohorts, policy=cfpt.TabularPolicy(np.ones((cohorts.space.n_states, 1))))
    assert -1e-4 < judgement.gain.low < -1e-9


def test_few_effective_patients_get_student_s_t():
    one = verdict_on(cohorts_of(trial(0, 500).assign(action=["drug"] * 22 + ["wait"] * 478)))
    assert one.held_out.gain("weights").freedom <= 22
    many = verdict_on(cohorts_of(course(0, 200, 6, lambda x, drug: 0.2 * drug))).held_out
    assert many.gain("model").freedom < 110


def test_the_saved_policy_must_stay_near_the_data_too():
    cohorts = cohorts_of(trial(0, 500).assign(action=["drug"] * 8 + ["wait"] * 492))
    judge, states = judge_of(cohorts), cohorts.space.n_states
    rare, usual = (judge.fixed(cfpt.TabularPolicy.deterministic([a] * states, 2)) for a in (0, 1))
    assert judge.judge(usual, rare).verdict == "cannot tell"


def test_estimated_chances_are_bounded():
    table = trial(0, 1000, lean=8)
    table.loc[table["x0"].idxmin(), "action"] = "drug"
    propensity = target_nuisances(cohorts_of(table)).propensity
    assert propensity.chances[propensity.record.taken > 0].min() < 0.01 < propensity.of_taken.min()


def test_shrinking_leaves_an_estimate_within_its_own_interval():
    cohorts = cohorts_of(trial(0, effect=1))
    judgement = verdict_on(cohorts)
    shrunk = judge_of(cohorts).judge(judgement.held_out, judgement.held_out, shrinkage=0.9)
    assert 0 < shrunk.gain.low <= shrunk.gain.mean + 1e-9 < judgement.gain.mean


def test_a_method_s_own_check_fails_like_any_other():
    cohorts = cohorts_of(trial(0, effect=1))
    held_out = verdict_on(cohorts).held_out
    judgement = judge_of(cohorts).with_checks([Check("own", False, "")]).judge(held_out, held_out)
    assert judgement.verdict == "cannot tell"
    assert judgement.value.low == cohorts.target.returns.min()


def test_no_interval_reaches_beyond_the_possible():
    table = trial(0, 100)
    table["reward"] = 1 * (table["action"] == "drug")
    assert verdict_on(cohorts_of(table)).value.high == 1


def test_two_policies_are_compared_at_a_share_that_both_bear():
    table = course(0, 400, 4, lambda x, drug: x[1])
    table.loc[table["patient"] % 4 > 0, "action"] = "wait"
    nuisances, space = [target_nuisances(cohorts := cohorts_of(table))], cohorts.space
    rare, usual = (
        fixed(nuisances, cfpt.TabularPolicy.deterministic([a] * space.n_states, 2)) for a in (0, 1)
    )
    assert common_share([rare, usual]) == rare.partial_share < usual.partial_share


def test_lost_patients_weights_pass_to_those_who_stayed():
    cohorts = World(cut=0.1, source={"episodes": 0}).task(0).cohorts
    usual = fixed([target_nuisances(cohorts)], cfpt.TabularPolicy(np.full((32, 3), 1 / 3)))
    overlap = usual.overlap(share=0)
    assert overlap.followed < 0.85 * overlap.patients
    assert overlap.mean == pytest.approx(1, abs=0.05)


def test_a_group_that_never_gets_an_action_has_no_chance_of_it():
    table = trial(0, 1000).assign(x3=np.where(np.arange(1000) % 5, "no", "allergic"))
    table.loc[table["x3"] == "allergic", "action"] = "wait"
    propensity = target_nuisances(cohorts_of(table)).propensity
    assert propensity.chances[::5, 0].max() < 1e-6
