"""Estimators against hand-computed cases, and against the exact value of an unconfounded model."""

import numpy as np
import pytest
from support import episodes_of, space_of

import cfpt
from cfpt import Cohorts, TabularPolicy
from cfpt.data import UNKNOWN
from cfpt.data.splits import folds_of
from cfpt.evaluation import importance
from cfpt.evaluation.off_policy import estimate_value
from cfpt.evaluation.ranking import across_seeds

ESTIMATORS = ("wis", "pdwis", "wdr", "fqe")


def estimate(log, probabilities, space=None):
    cohorts = Cohorts(space or space_of(3, 2, [2]), log, log)
    policy = TabularPolicy(np.array(probabilities, float))
    return estimate_value(cohorts, folds_of(cohorts, 0), [policy], [], ESTIMATORS)


def test_by_hand():
    log = episodes_of(
        [(0, 0, 1, 1), (1, 1, 2, 2)],
        [(0, 1, 4, 2)],
        [(0, 0, 0, 1), (1, 0, 6, 2)],
        propensity=[0.5] * 5,
    )
    scores = estimate(log, [[0.75, 0.25], [0.25, 0.75], [0.5, 0.5]])
    # Running weights: (1.5, 2.25), (0.5), (1.5, 0.75). Both steps' denominators are 3.5.
    assert scores["wis"] == pytest.approx((2.25 * 3 + 0.5 * 4 + 0.75 * 6) / 3.5)
    assert scores["pdwis"] == pytest.approx((1.5 * 1 + 0.5 * 4) / 3.5 + (2.25 * 2 + 0.75 * 6) / 3.5)
    assert scores["ess"] == pytest.approx(3.5**2 / (2.25**2 + 0.5**2 + 0.75**2))
    assert scores["fqe"] == pytest.approx(0.75 * (0.5 + 0.25 * 6 + 0.75 * 2) + 0.25 * 4)
    assert "handful" in scores["note"]


def test_doubly_robust_takes_steps_in_order():
    log = episodes_of([(0, 0, 1, 1), (1, 0, 2, 2)], [(0, 0, 0, 1), (1, 0, 5, 2)])
    weights = np.array([[2.0, 6.0], [1.0, 0.5]])
    q, v = np.array([[3.0, 1.0], [2.0, 4.0]]), np.array([[2.5, 1.5], [2.5, 3.0]])
    now = weights / weights.sum(axis=0)
    before = np.column_stack([[0.5, 0.5], now[:, 0]])
    expected = (
        now * (log.reward.reshape(2, 2) - q) + before * v
    ).sum()  # Thomas and Brunskill's form.
    after = np.column_stack([v[:, 1], [0, 0]])
    found = importance.weighted_doubly_robust(
        log, np.log(weights).ravel(), q.ravel(), v.ravel(), after.ravel()
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("last_state", [2, UNKNOWN])
def test_the_last_step_counts_when_only_it_is_rewarded(last_state):
    scores = estimate(episodes_of([(0, 0, 0, 1), (1, 0, 7, last_state)]), [[1, 0]] * 3)
    assert [scores[name] for name in ESTIMATORS] == pytest.approx([7] * 4)


def test_fqe_takes_the_next_action_from_the_next_state():
    log = episodes_of([(0, 0, 0, 1), (1, 0, -3, 2)], [(0, 0, 0, 1), (1, 1, 5, 2)])
    assert estimate(log, [[1, 0], [0, 1], [1, 0]])["fqe"] == pytest.approx(5)


def test_a_cut_is_not_a_death():
    log = episodes_of([(0, 0, 0, 1), (1, 0, 1, 2)], [(0, 0, 0, 1)])
    scores = estimate(log, [[1, 0]] * 3, space_of(3, 2, [2], worst_reward=0))
    assert (scores["fqe"], scores["wdr"]) == pytest.approx((1, 1))


def test_zero_propensity_is_refused():
    with pytest.raises(cfpt.InputError, match="propensity 0"):
        estimate(episodes_of([(0, 0, 1, 2)], propensity=[0]), [[1, 0]] * 3)


def test_all_weights_zero():
    scores = estimate(episodes_of([(0, 0, 1, 2)]), [[0, 1]] * 3)
    assert np.isnan([scores["wis"], scores["pdwis"]]).all()
    assert (scores["ess"], scores["fqe"], scores["wdr"]) == (0, -1, -1)
    assert "no logged episode follows" in scores["note"]


def test_rows_that_sum_to_just_over_one():
    log = episodes_of([(0, 0, 1, 2)], [(0, 1, 3, 2)])
    scores = estimate(log, [[0.5, 0.5 + 1e-12]] * 3)
    assert [scores[name] for name in ESTIMATORS] == pytest.approx([2] * 4)


def test_a_policy_that_never_ends_stops_at_the_horizon():
    scores = estimate(
        episodes_of([(0, 0, 1, 0)] * 3), [[1, 0]] * 3, space_of(3, 2, [2], horizon=50)
    )
    assert scores["fqe"] == pytest.approx(50)
    with pytest.raises(cfpt.InputError, match=r"planning\.discount=1 is not allowed"):
        cfpt.methods.PolicyIteration(planning={"discount": 1})


def test_weights_beyond_floating_point():
    long = [(0, 0, 0, 0)] * 399
    log = episodes_of(
        [*long, (0, 0, 1, 2)], [*long, (0, 0, 5, 2)], propensity=[1e-3] * 799 + [3e-3]
    )
    scores = estimate(log, [[1, 0]] * 3, space_of(3, 2, [2], horizon=400))
    assert (scores["wis"], scores["pdwis"]) == pytest.approx((2, 2))


class Tilted(cfpt.Method):
    def fit(self, cohorts, weights):
        return cfpt.Fit(TabularPolicy(np.tile([0.34, 0.27, 0.22, 0.17], (125, 1))))


def test_all_converge_without_confounding():
    env = cfpt.Synthetic(
        source={"shares": [1], "episodes": 1},
        target={"shares": [1], "episodes": 30_000},
        behavior={"epsilon": 1},
    )
    evaluation = cfpt.Evaluation(folds=2, draws=1, judge=False)
    scores = cfpt.fit(env, Tilted(), evaluation=evaluation).scores
    assert abs(scores["true_reward"] - scores["observed_reward"]) > 2 * 0.015
    for name in (*ESTIMATORS, "cfpe"):
        assert scores[name] == pytest.approx(scores["true_reward"], abs=0.015), name


def test_each_episode_is_scored_by_a_policy_that_never_saw_it():
    # Each episode has a state of its own, so only a policy that saw it can know its action.
    log = episodes_of(*([(state, 1, 1, 0)] for state in range(1, 21)))

    class Fixed(cfpt.Environment):
        def task(self, seed):
            return cfpt.Task(Cohorts(space_of(21, 2, [0]), log, log, seed), np.arange(21) == 0)

    held_out = cfpt.fit(Fixed(), "bc_greedy").scores
    in_sample = cfpt.fit(Fixed(), "bc_greedy", evaluation=cfpt.Evaluation(folds=0)).scores
    assert (held_out["ess"], held_out["fqe"], held_out["cfpe"]) == (0, -1, -1)
    assert (in_sample["ess"], in_sample["fqe"], in_sample["cfpe"]) == (20, 1, 1)


def test_interval_across_seeds():
    assert across_seeds([1, 2, 3, np.nan]) == pytest.approx(
        (2, 2 - 4.302653 / 3**0.5, 2 + 4.302653 / 3**0.5)
    )
    assert np.isnan(across_seeds([1]).low)
