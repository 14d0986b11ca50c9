"""Verdicts on logs whose truth is known. Each safeguard has a test that fails without it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import episodes_of, judged, logs_of, reference_file, space_of, trial

import cfpt
from cfpt.envs.worlds import World
from cfpt.judge import hidden_states
from cfpt.judge.evidence import plain_evidence
from cfpt.judge.held_out import fixed
from cfpt.judge.history import trace_in
from cfpt.judge.judgement import judge_of
from cfpt.methods import Select

FEW = Select(candidates=["bc", "pooled", "spibb"])
SMALL = {"source": {"episodes": 1000}, "target": {"episodes": 1000}}
FOLDED = cfpt.Evaluation(folds=2, rollouts=0, resamples=20)


def verdict_on(cohorts, action=0, policy=None):
    """Of one action for all. In `trial` and `course`, action 0 is the drug."""
    space, judge = cohorts.space, judge_of(cohorts)
    held_out = judge.fixed(policy or cfpt.TabularPolicy.deterministic([action] * space.n_states, 2))
    return judge.judge(held_out, held_out)


def cohorts_of(table, **keys):
    return logs_of(table, **keys).task(0).cohorts


def course(seed, size, steps, pays, moves=0.0):
    """Coin-toss treatment at every step. The drug moves x0 by `moves` for good."""
    rng = np.random.default_rng(seed)
    drug = rng.random((size, steps)) < 0.5
    x = rng.normal(size=(2, size, steps))
    x[0] = x[0] * (0.1 if moves else 1) + moves * (drug.cumsum(axis=1) - drug)
    patient, step = np.indices(drug.shape)
    columns = {
        "patient": patient,
        "step": step,
        "x0": x[0],
        "x1": x[1],
        "action": np.where(drug, "drug", "wait"),
        "reward": pays(x, drug) + rng.normal(0, 0.3, drug.shape),
        "terminal": step == steps - 1,
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def test_a_real_gain_is_claimed_with_its_condition():
    result = cfpt.fit(World(), FEW)
    scores, text = (
        result.scores,
        " ".join([result.report["headline"], *result.report["explanation"]]),
    )
    assert (scores["beats_practice"], scores["checks_passed"], scores["imitation"]) == (1, 1, 0)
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


def test_a_model_speaks_where_the_weights_die_out():
    judgement = verdict_on(cohorts_of(course(0, 500, 10, lambda x, drug: x[1] + 0.2 * drug)))
    assert (judgement.verdict, judgement.rests_on) == ("gain", "model")
    assert judgement.gain.low < 1 < judgement.gain.high
    assert judgement.partial.gain.mean == pytest.approx(judgement.partial.share, abs=0.12)


def test_no_model_speaks_for_where_nobody_went():
    """Each dose pays a little and adds up, and only a near-full course does harm."""
    table = course(0, 600, 16, lambda x, drug: 0.5 * drug + x[0] / 3 - 90 * (x[0] > 14.5), moves=1)
    result = judged(logs_of(table))
    scores = result.scores
    assert (scores["verdict"], scores["imitation"], scores["beats_practice"]) == (
        "cannot tell",
        0,
        0,
    )
    assert 0 < scores["partial_bound"] < scores["partial_gain"]
    assert "separate claim" in result.report["explanation"][-1]


def test_no_model_speaks_if_its_errors_are_predictable():
    table = course(0, 1500, 4, lambda x, drug: 3 * np.sign(np.sin(9 * x[1])) * drug)
    judgement = verdict_on(cohorts_of(table))
    assert judgement.basis != "model"
    assert "of a step-by-step model's error" in judgement.held_out.model.finding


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
def test_select_imitates_practice_when_clinicians_knew_more(kind):
    result = cfpt.fit(World(kind=kind, **SMALL), FEW, evaluation=FOLDED)
    scores = result.scores
    assert (scores["verdict"], scores["imitation"]) == ("cannot tell", 1)
    assert scores["gain_bound"] < scores["true_reward"] - scores["behavior_reward"] < 0
    usual = result.cohorts.target.action_counts(result.cohorts.space).argmax(axis=1)
    assert (result.fit.policy.actions == usual).all()
    assert set(result.report["doubts"]) >= {"wdr", "fqe", "cfpe"}


def test_a_small_target_is_checked_with_the_source_s_help():
    cohorts = World(kind="severity", target={"episodes": 40}).task(0).cohorts
    cohorts = cohorts.with_target(replace(cohorts.target, action=0 * cohorts.target.action))
    assert not judge_of(cohorts).checks[1].passed


def test_a_hidden_class_that_explains_the_history_is_adjusted_for():
    task = cfpt.Synthetic(source={"episodes": 2000}, target={"shares": (0.5, 0.5)}).task(0)
    policy = cfpt.methods.Latent().fit(task.cohorts, cfpt.Weights()).policy
    judgement = verdict_on(task.cohorts, policy=policy)
    truth = task.truth.target.courses(20_000, np.random.default_rng(0), policy, False)
    assert judgement.has_hidden_states
    assert (judgement.verdict, judgement.rests_on, judgement.partial) == ("gain", "model", None)
    assert judgement.value.low < truth.returns.mean() < judgement.value.high
    evidence, (part,) = judgement.held_out.evidence[0], judgement.held_out.parts
    few = replace(
        evidence, simulated=replace(evidence.simulated, seen=evidence.simulated.seen // 200)
    )
    assert evidence.unmodelled(part) < 0.1 < few.unmodelled(part)
    weight, log = judgement.held_out.scored("model")[0].weight, task.cohorts.target
    assert np.average(part.advice[np.arange(len(weight)), log.action], weights=weight) > 0.9


def test_a_hidden_state_that_echoes_the_last_action_is_caught(monkeypatch):
    """Such a state predicts the next action as well as anything can, so history shows nothing."""
    rng = np.random.default_rng(0)
    actions = (rng.random((400, 6)) < 0.2).cumsum(axis=1) % 2
    log = episodes_of(*([(0, a, 0, 0) for a in row] for row in actions))
    cohorts = cfpt.Cohorts(space_of(2, 2, [1]), cfpt.Episodes.none(), log)

    def forecast(log, hospital, driven=True):
        repeats = 0.2 + 0.6 * np.eye(2)[np.roll(log.action, 1)]
        return np.where((log.time > 0)[:, None] & driven, repeats, 0.5)

    monkeypatch.setattr(
        hidden_states, "best_model", lambda *_, **__: SimpleNamespace(forecast=forecast)
    )
    logs = [plain_evidence(cohorts).propensity]
    assert trace_in(logs).is_gone_in(trace_in(logs, [forecast(log, 1)]))
    assert not hidden_states.imputed(cohorts, logs, trace_in(logs))


def drifting(seed, size, habit=0.0, insight=0.0):
    """Treatment does nothing. Clinicians repeat themselves, or see a severity that is read with
    noise and lowers the reward."""
    rng, (patient, step) = np.random.default_rng(seed), np.indices((size, 5))
    severe = (rng.random((size, 5)) < [0.5, 0.1, 0.1, 0.1, 0.1]).cumsum(axis=1) % 2
    drug = np.where(rng.random(step.shape) < insight, severe, rng.integers(2, size=step.shape))
    for time in range(1, 5):
        drug[:, time] = np.where(rng.random(size) < habit, drug[:, time - 1], drug[:, time])
    columns = {
        "patient": patient,
        "step": step,
        "x0": severe + rng.normal(0, 0.35, step.shape),
        "action": np.where(drug, "drug", "wait"),
        "reward": rng.normal(-severe, 0.3),
        "terminal": step == 4,
    }
    return cohorts_of(pd.DataFrame({name: column.ravel() for name, column in columns.items()}))


def test_a_faint_trace_is_adjusted_for_if_a_hidden_state_explains_it():
    cohorts = drifting(0, 3000, insight=0.35)
    trace, judgement = trace_in([plain_evidence(cohorts).propensity]), verdict_on(cohorts, 1)
    assert trace.is_found and not trace.is_strong
    assert judgement.verdict == "no gain shown"
    assert (
        fixed([plain_evidence(cohorts)], judgement.held_out.parts[0].policy)
        .gain("model")
        .interval()
        .low
        > 0
    )


@pytest.mark.parametrize(("habit", "passes"), [(0.08, True), (0.12, False)])
def test_a_habit_is_named_and_fails_the_check_unless_it_is_faint(habit, passes):
    judge = judge_of(drifting(0, 3000, habit=habit))
    assert (judge.checks[1].passed, judge.has_hidden_states) == (passes, False)
    assert "the previous action" in judge.checks[1].finding


def test_a_trace_that_no_line_can_see_fails_the_check():
    table = course(0, 600, 4, lambda x, drug: x[1])
    agrees = (table["x0"] > 0) == (table["x0"].shift() > 0)
    table["action"] = np.where(agrees, "drug", "wait")
    trace = trace_in([plain_evidence(cohorts_of(table)).propensity])
    assert trace.is_strong and trace.share < 0.01


def test_no_model_speaks_for_an_action_that_such_patients_never_get():
    table = course(0, 500, 6, lambda x, drug: x[1] + 0.2 * drug)
    table.loc[table["x1"] > 0.3, "action"] = "wait"
    cohorts = cohorts_of(table)
    judgement = verdict_on(replace(cohorts, space=replace(cohorts.space, bans=())))
    assert judgement.verdict == "cannot tell"
    assert "too rare to model" in judgement.held_out.model.finding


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
    assert scores["wis_high"] < scores["true_reward"]
    assert "do not rely on wis" in scores["note"]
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


def test_no_model_speaks_for_states_that_it_has_no_term_for(monkeypatch):
    monkeypatch.setattr("cfpt.data.history._MOST_TERMS", 5)
    judge = judge_of(World(source={"episodes": 0}, target={"episodes": 39}).task(0).cohorts)
    held_out = judge.fixed(cfpt.TabularPolicy.deterministic([0] * 32, 3))
    assert "too rare to model" in held_out.model.finding


def test_the_model_s_weights_favour_patients_who_followed_so_far():
    held_out = verdict_on(cohorts_of(course(0, 300, 5, lambda x, drug: 0.1 + 0 * drug))).held_out
    log, weight = held_out.log, held_out.scored("model")[0].weight
    doses = np.bincount(log.episode, log.action == 0)
    # Under the policy all have 5 doses. Of those whose last step followed it, the mean is 3.
    assert np.average(doses, weights=weight[log.last_steps]) > 3.5


def test_an_imbalance_left_by_the_ridge_widens_the_model_s_scores():
    table = course(0, 200, 6, lambda x, drug: x[0], moves=1)
    held_out = verdict_on(cohorts_of(table)).held_out
    (scored,), log = held_out.scored("model"), held_out.log
    plain = scored.value[log.bounds[:-1]] + np.bincount(
        log.episode, scored.weight * scored.residual
    )
    assert scored.scores.mean() == pytest.approx(plain.mean())
    assert scored.scores.std() > 1.01 * plain.std()


def test_estimated_chances_are_bounded():
    table = trial(0, 1000, lean=8)
    table.loc[table["x0"].idxmin(), "action"] = "drug"
    propensity = plain_evidence(cohorts_of(table)).propensity
    assert propensity.chances[propensity.record.taken > 0].min() < 0.01 < propensity.of_taken.min()


def test_rewards_of_pure_noise_do_not_unbalance_the_model():
    evidence = plain_evidence(cohorts_of(course(0, 300, 5, lambda x, drug: 0 * drug)))
    assert evidence._penalty <= 1500 < evidence.record.ridge.fit(evidence.record.log.to_go).penalty
