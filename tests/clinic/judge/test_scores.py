"""The score, its error and gamma, against DoubleML, enumeration and a linear programme."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import stdtrit
from support import cohorts_of, course, episodes_of, logs_of, trial

from cfpt import TabularPolicy
from cfpt.clinic.doubly_robust.diagnostics import is_clear
from cfpt.clinic.doubly_robust.held_out import fixed
from cfpt.clinic.doubly_robust.nuisances import Scored, target_nuisances
from cfpt.clinic.doubly_robust.outcome import OutcomeModel
from cfpt.clinic.doubly_robust.scores import Estimate, doubly_robust, estimate
from cfpt.clinic.judge.sensitivity import gamma_that_costs, losses, strength
from cfpt.clinic.learners.constant import sound_arms
from cfpt.clinic.regressors.loss import Completed


@pytest.mark.filterwarnings("ignore")
def test_one_decision_matches_doubleml():
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    table = trial(0, 3000, effect=0.5, lean=0.8)
    cohorts = logs_of(table).task(0).cohorts
    nuisances, arm = cohorts.derive(target_nuisances), sound_arms(cohorts)[0]
    data = doubleml.DoubleMLData(
        table.assign(action=table["action"].eq("drug") * 1), "reward", "action"
    )

    def theirs(**given):
        model = doubleml.DoubleMLAPO(
            data, LinearRegression(), LogisticRegression(), 1, draw_sample_splitting=False
        )
        rows = np.arange(len(table))
        model.set_sample_splitting([(rows[rows % 3 != k], rows[rows % 3 == k]) for k in range(3)])
        model.fit(**given)
        return model.coef[0], model.se[0]

    # With our forecasts the two are one formula. With its own, they differ only by noise.
    values, chances = arm.scored("weights")[0].value[:, None], nuisances.propensity.chances[:, :1]
    forecasts = {"ml_g_d_lvl0": values, "ml_g_d_lvl1": values, "ml_m": chances}
    value = arm.value("weights")
    ours = value.mean, (value.high - value.mean) / stdtrit(arm.overlap().effective, 0.975)
    plain = estimate(arm.scored("weights")[0].scores, np.arange(len(table)))[:2]
    assert plain == pytest.approx(theirs(external_predictions={"action": forecasts}), rel=1e-3)
    # Our interval also allows for the error of the outcome model.
    assert ours[0] == pytest.approx(plain[0])
    assert 1 - 1e-6 < ours[1] / plain[1] < 1.1
    assert ours == pytest.approx(theirs(), abs=0.015)


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize("wrong", ["chances", "values"])
def test_two_steps_are_doubly_robust(share, wrong):
    """Every course of a small world, weighted by its chance. The advice is always action 1."""
    given = {0: 0.3, 1: 0.6, 2: 0.8}  # The clinicians' chance of action 1 in each state.
    moves = {0: 0.2, 1: 0.9}  # The first action's chance of leading to state 2 rather than 1.
    pays = {(1, 0): 1.0, (1, 1): -2.0, (2, 0): 0.5, (2, 1): 4.0}

    def usual(state, action):
        return given[state] if action else 1 - given[state]

    def mixed(state, action):
        return share * action + (1 - share) * usual(state, action)

    later = {s: sum(mixed(s, a) * pays[s, a] for a in (0, 1)) for s in (1, 2)}
    first = {a: a + moves[a] * later[2] + (1 - moves[a]) * later[1] for a in (0, 1)}
    courses = list(product((0, 1), (1, 2), (0, 1)))
    log = episodes_of(*([(0, a, a, s), (s, b, pays[s, b], 3)] for a, s, b in courses))
    chance = [
        usual(0, a) * (moves[a] if s == 2 else 1 - moves[a]) * usual(s, b) for a, s, b in courses
    ]
    ratio = log.action / np.array([0.5 if wrong == "chances" else given[s] for s in log.state])
    values = np.array([pays[s, 1] if s else first[1] for s in log.state]) + 7 * (wrong == "values")
    scores = doubly_robust(log, Completed(log.reward, np.ones(16)), ratio, values, share)
    assert chance @ scores == pytest.approx(sum(mixed(0, a) * first[a] for a in (0, 1)))


def test_with_no_advice_followed_the_score_is_the_logged_return():
    log = episodes_of([(0, 0, 1, 0), (0, 1, 2, 1)], [(0, 1, 5, 1)])
    noise = np.array([3.0, -1, 2])
    complete = Completed(log.reward, np.ones(3))
    assert doubly_robust(log, complete, noise, noise, share=0) == pytest.approx([3, 5])


def test_errors_count_draws_and_unequal_clusters():
    scores = np.repeat([1.0, 2, 6], 10)
    assert estimate(scores, np.arange(30) // 10) == pytest.approx((3, np.sqrt(7 / 3), 2))
    draws = np.array([[0.0] * 4, [3.0] * 4, [6.0] * 4])
    assert estimate(draws, np.arange(4)).error == pytest.approx(np.sqrt(9 * 4 / 3))
    # Clusters of 4, 1, 1, 1 and 1 are worth 64 / 20 equal ones.
    assert estimate(np.arange(8.0), np.arange(8).clip(3)).freedom == pytest.approx(2.2)


def one_arm(rewards, chance):
    ones = np.ones(len(rewards))
    return Scored(rewards, ones, ones, rewards - rewards.mean()), chance * ones, len(rewards)


@pytest.mark.parametrize("gamma", [1.0, 1.5, 4.0])
def test_the_worst_case_equals_the_linear_programme(gamma):
    rewards = np.random.default_rng(1).normal(size=30)
    limits = 0.3 + 0.7 / gamma, 0.3 + 0.7 * gamma
    solved = linprog(rewards / 30, A_eq=np.ones((1, 30)), b_eq=[30], bounds=limits)
    (loss,) = losses(*one_arm(rewards, 0.3), np.array([gamma]))
    assert rewards.mean() - loss == pytest.approx(solved.fun, abs=1e-6)


def test_gamma_for_a_share():
    # With half treated and half of those well, the worst share is (1 + 1 / gamma) / 4.
    arm = one_arm(np.tile([0.0, 1], 50), 0.5)
    assert gamma_that_costs(*arm, 0.5 - (1 + 1 / 3) / 4) == pytest.approx(3, rel=0.01)


def test_a_feature_s_strength_is_an_odds_ratio():
    level = np.repeat([0, 1], 50_000)
    action = np.r_[np.arange(50_000) < 10_000, np.arange(50_000) < 40_000].astype(int)
    log = episodes_of(*([(0, a, 0, 2)] for a in action))
    assert strength(level, log) == pytest.approx(4, rel=0.01)


def test_a_skill_is_clear_only_if_it_is_significant_and_not_slight():
    assert is_clear(Estimate(0.03, 0.01, 1e6))
    assert not is_clear(Estimate(0.03, 0.01, 1e6), tests=10)
    assert not is_clear(Estimate(0.001, 0.0001, 1e6))


def test_leverage_is_how_far_a_reward_moves_the_fitted_values():
    record = cohorts_of(course(0, 120, 2, lambda x, drug: x[0])).derive(target_nuisances).record
    weight, slope = np.random.default_rng(0).random((2, 240))

    def model(reward):
        completed = record.completed._replace(reward=reward)
        return OutcomeModel(record, completed, [record.terms], weight, 5)

    reward = record.completed.reward
    moved = [model(reward + np.eye(240)[step]).values - model(reward).values for step in range(6)]
    leverage = model(reward).leverage(slope).sum(axis=0)
    assert leverage[:6] == pytest.approx(np.array(moved) @ slope, abs=1e-3)


def test_the_error_allows_for_an_outcome_model_that_the_weights_lean_on():
    statistics = []
    for seed in range(100):
        table = trial(seed, 2000, lean=2, columns=1)
        table["x0"] = (30 + 8 * table["x0"]).round()
        cohorts = cohorts_of(table, columns={"discrete": "x0"})
        for action in (0, 1):
            policy = TabularPolicy.deterministic([action] * cohorts.space.n_states, 2)
            gain = fixed([cohorts.derive(target_nuisances)], policy).gain("weights")
            statistics.append(gain.mean / gain.error)
    assert np.std(statistics) == pytest.approx(1, abs=0.15)
