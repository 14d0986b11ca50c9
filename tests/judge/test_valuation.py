"""Values, variances and sensitivity against closed forms and a linear programme."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array
from support import episodes_of, space_of

from cfpt.data import UNKNOWN
from cfpt.judge.borrowing import source_weights
from cfpt.judge.evidence import Moves, evidence_of
from cfpt.judge.sensitivity import gamma_that_costs, strength, worst_value
from cfpt.judge.valuation import Valuation, practice_of
from cfpt.models.base import Process

END = 2


def evidence(*episodes, horizon=10, best=1.0):
    """Two live states, two actions, and a model that knows nothing."""
    space = space_of(3, 2, [END], horizon)
    silent = Process(csr_array((6, 3)), np.zeros(3), np.zeros((3, 2)), space.terminal)
    return evidence_of(silent, space, [episodes_of(*episodes)], None, best)


def always(action, found):
    return Valuation.of(found, np.eye(2)[None, [action] * 4])


def test_one_decision_is_a_difference_of_two_shares():
    treated = [[(0, 1, 1, END)]] * 300 + [[(0, 1, 0, END)]] * 100
    untreated = [[(0, 0, 1, END)]] * 300 + [[(0, 0, 0, END)]] * 300
    found = evidence(*treated, *untreated)
    treat, wait = always(1, found), always(0, found)
    assert (treat.value, wait.value, practice_of(found).value) == pytest.approx((0.75, 0.5, 0.6))
    assert treat.variance() == pytest.approx(0.75 * 0.25 / 400, rel=0.01)
    assert treat.variance(wait) == pytest.approx(0.75 * 0.25 / 400 + 0.25 / 600, rel=0.01)
    assert treat.variance(treat) == pytest.approx(0, abs=1e-15)


def test_a_guess_that_reaches_every_state_is_thinned_and_keeps_its_ends():
    n_live, rng = 400, np.random.default_rng(0)
    space = space_of(n_live + 2, 1, [n_live, n_live + 1], horizon=30)
    ends = rng.uniform(0.001, 0.1, (n_live + 2, 2))
    onward = rng.dirichlet(np.ones(n_live), n_live + 2) * (1 - ends.sum(axis=1, keepdims=True))
    kernel, reward = np.hstack([onward, ends]), np.append(np.zeros(n_live), [-1, 1])
    process = Process(csr_array(kernel), reward, np.zeros((n_live + 2, 1)), space.terminal)
    found = evidence_of(process, space, [episodes_of([(0, 0, 0, 1)])], None, 1.0)
    assert np.bincount(found.moves.row).max() <= 18
    np.testing.assert_allclose(found.reward[1:n_live], (ends @ [-1, 1])[1:n_live], atol=1e-9)

    kernel[0] = (kernel[0] + np.eye(n_live + 2)[1]) / 2
    exact = np.zeros(n_live + 2)
    for _ in range(30):
        exact = kernel @ (reward + exact) * ~space.terminal
    assert practice_of(found).value == pytest.approx(exact[0], abs=0.03)


def test_noise_in_rewards_is_part_of_the_variance():
    rewards = np.random.default_rng(0).normal(size=500)
    found = evidence(*([(0, 0, reward, END)] for reward in rewards))
    assert always(0, found).variance() == pytest.approx(rewards.var(ddof=1) / 500, rel=0.01)


def test_a_cut_step_counts_as_one_that_did_not_end():
    # Of four steps, one ends: the mean stay is four steps, though one next state is not shown.
    found = evidence(
        [(0, 0, 1, 0), (0, 0, 1, END)], [(0, 0, 1, 0), (0, 0, 1, UNKNOWN)], horizon=500
    )
    assert always(0, found).value == pytest.approx(4, abs=1e-4)


def test_missing_support_widens_the_range_and_leaves_the_estimate():
    found = evidence([(0, 1, 0.5, END)], [(1, 0, 0.5, END)])
    valued = always(1, found)
    assert (valued.value, valued.unsupported) == pytest.approx((0.5, 0.5))
    assert valued.limits == pytest.approx((0.5 * (0.5 + 1), 0.5 * (1 - 0.5)))


@pytest.mark.parametrize("gamma", [1.0, 1.5, 4.0])
def test_the_worst_case_equals_the_linear_programme(gamma):
    rewards = np.random.default_rng(1).normal(size=30)
    found = evidence(*([(0, 1, r, END)] for r in rewards), *([[(0, 0, 0, END)]] * 70))
    limits = 0.3 + 0.7 / gamma, 0.3 + 0.7 * gamma
    for sign in (1, -1):
        solved = linprog(sign * rewards / 30, A_eq=np.ones((1, 30)), b_eq=[30], bounds=limits)
        assert worst_value(always(1, found), gamma, sign) == pytest.approx(
            sign * solved.fun, abs=1e-4
        )


def test_gamma_for_a_share():
    # With half treated and half of those well, the worst share is (1 + 1 / gamma) / 4.
    found = evidence(*[[(0, a, r, END)] for a in (0, 1) for r in (0, 1)] * 50)
    assert gamma_that_costs(always(1, found), 0.5 - (1 + 1 / 3) / 4) == pytest.approx(3, rel=0.01)


def test_a_feature_s_strength_is_an_odds_ratio():
    level = np.repeat([0, 1], 50_000)
    action = np.r_[np.arange(50_000) < 10_000, np.arange(50_000) < 40_000].astype(int)
    log = episodes_of(*([(0, a, 0, END)] for a in action))
    assert strength(level, log) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("shift", "least", "most"), [(0, 0.6, 1), (0.3, 0, 0)])
def test_a_source_whose_outcomes_differ_is_not_borrowed_from(shift, least, most):
    rng, rows = np.random.default_rng(2), np.arange(40).repeat(100)
    target, source = (
        Moves(rows, np.zeros_like(rows), rng.normal(mean, size=4000), np.ones(4000))
        for mean in (0, shift)
    )
    assert least <= source_weights(target, source, np.zeros(1), 40).mean() <= most
