"""Planners against pymdptoolbox, dense NumPy and hand-computed cases."""

import mdptoolbox.mdp
import numpy as np
import pytest
from support import dense, episodes_of, random_cohorts, space_of

from cfpt import Cohorts, Weights
from cfpt.core.options import Planning
from cfpt.core.solving import solve
from cfpt.methods import CFPT, SPIBB, Pessimistic, RegPI


def dense_q(kernel, reward, actions, discount=0.99):
    states = np.arange(len(reward))
    values = np.linalg.solve(
        np.eye(len(reward)) - discount * kernel[actions, states], reward[states, actions]
    )
    return reward + discount * (kernel @ values).T


@pytest.mark.parametrize("case", ["sepsis", "step rewards", "large rewards"])
def test_values_equal_pymdptoolbox(case, sepsis):
    scale = 1e6 if case == "large rewards" else 1
    cohorts = sepsis.task(0).cohorts if case == "sepsis" else random_cohorts(1, scale=scale)
    reference = mdptoolbox.mdp.PolicyIteration(
        *dense(cohorts.target.counts, cohorts.space), 0.99, max_iter=50
    )
    reference.run()
    (ours,), live = solve([cohorts], "target", Planning()), ~cohorts.space.terminal
    assert ours.converged
    np.testing.assert_allclose(
        ours.q.max(axis=1)[live], np.array(reference.V)[:-1][live], atol=1e-6 * scale
    )


def test_a_long_chain_and_a_closed_loop_are_solved_exactly():
    chain = [(state, 0, float(state == 59), state + 1) for state in range(60)]
    loop = [(61, 0, 1, 62), (62, 0, 0, 61)]
    log = episodes_of(chain, loop)
    (ours,) = solve([Cohorts(space_of(63, 1, [60]), log, log)], "target", Planning())
    assert ours.converged
    np.testing.assert_allclose(ours.q[[0, 61], 0], [0.99**59, 1 / (1 - 0.99**2)], atol=1e-7)


@pytest.mark.parametrize("nu", ["shifted", "softmax"])
@pytest.mark.parametrize("source_policy", ["proposal", "epsilon"])
def test_regpi_follows_the_update_written_out_densely(nu, source_policy):
    cohorts, lam = random_cohorts(2), 0.9
    space = cohorts.space
    (source,) = solve([cohorts], "source", Planning())

    def log_nu(q):
        return (
            q if nu == "softmax" else np.log(np.maximum(q - min(q.min(), space.worst_reward), 1e-9))
        )

    prior = (
        log_nu(source.q)
        if source_policy == "proposal"
        else np.log(0.95 * np.eye(3)[source.actions] + 0.05 / 3)
    )
    model, actions, visited = dense(cohorts.target.counts, space), source.actions, []
    while actions.tolist() not in visited:
        visited.append(actions.tolist())
        q = dense_q(*model, np.append(actions, 0))[:-1]
        actions = (lam * log_nu(q) + (1 - lam) * prior).argmax(axis=1) * ~space.terminal
    fit = RegPI(regpi={"nu": nu, "source_policy": source_policy}).fit(cohorts, Weights(lam=lam))
    assert fit.policy.actions.tolist() in visited[visited.index(actions.tolist()) :]
    assert fit.info["converged"] == (visited[-1] == actions.tolist())


def test_a_cycle_is_reported_and_its_best_policy_kept():
    # The source likes waiting. In the target, waiting looks good only while one does not do it.
    source = episodes_of([(0, 0, 1, 1)], [(0, 1, 0.5, 2)])
    target = episodes_of([(0, 0, 0, 0), (0, 1, 1, 1)])
    fit = RegPI().fit(Cohorts(space_of(3, 2, [1, 2]), source, target), Weights(lam=0.5))
    assert (fit.info, fit.policy.actions[0]) == ({"converged": 0, "cycled": 1}, 1)
    # Entered from the other side, the cycle's last policy is the one that waits.
    cohorts = Cohorts(space_of(3, 2, [1, 2]), source, target)
    for rule, expected in (("best", 1), ("last", 0)):
        method = RegPI(regpi={"start": "scratch", "unconverged": rule})
        assert method.fit(cohorts, Weights(lam=0.5)).policy.actions[0] == expected


def test_drafts_take_one_step_and_the_last_rounds_search():
    # The cycle above. Each draft steps along it, and so every other one waits in vain.
    source = episodes_of([(0, 0, 1, 1)], [(0, 1, 0.5, 2)])
    cohorts = Cohorts(space_of(3, 2, [1, 2]), source, episodes_of([(0, 0, 0, 0), (0, 1, 1, 1)]))
    for options, actions in (
        ({}, [1, 0, 1, 0, 1, 1, 1, 1, 1]),
        ({"full_rounds": 9}, [1] * 9),
        ({"batch": 3}, [1] * 9),
    ):
        fit = CFPT(cfpi={"rounds": 9, **options}).fit(cohorts, Weights(lam=0.5))
        assert [policy.actions[0] for policy in fit.extras.by_round()] == actions


def test_a_draft_replays_an_eighth_of_the_episodes():
    # Half of the patients gain 1, so the variance of a round's mean return tells its size.
    log = episodes_of(*([(0, 0, patient % 2, 1 + patient % 2)] for patient in range(64)))
    method = CFPT(cfpi={"rounds": 2000, "full_rounds": 1000})
    fit = method.fit(Cohorts(space_of(3, 1, [1, 2]), log, log), Weights())
    returns = fit.curves["counterfactual_return"].reshape(2, -1)
    assert 0.25 / returns.var(axis=1) == pytest.approx([8, 64], rel=0.15)
    assert returns.mean(axis=1) == pytest.approx(0.5, abs=0.02)


def bandit(*arms):
    """Each arm is (visits, reward)."""
    log = episodes_of(
        *([(0, a, reward, 1)] for a, (n, reward) in enumerate(arms) for _ in range(n))
    )
    return Cohorts(space_of(2, len(arms), [1]), log, log)


@pytest.mark.parametrize(("penalty", "expected"), [(0.2, 0), (0.25, 1)])
def test_the_count_penalty_overturns_a_lucky_action(penalty, expected):
    # 1 - c / 1 = 0.8 - c / 10 at c = 2 / 9.
    fit = Pessimistic(penalty=penalty, use_source=False).fit(bandit((1, 1), (100, 0.8)), Weights())
    assert fit.policy.actions[0] == expected


def test_spibb_moves_only_the_probability_of_well_seen_actions():
    cohorts = bandit((10, 1), (60, 0), (30, 0.5))
    alone = SPIBB(use_source=False).fit(cohorts, Weights()).policy.probabilities[0]
    np.testing.assert_allclose(alone, [0.1, 0, 0.9])
    np.testing.assert_allclose(SPIBB().fit(cohorts, Weights()).policy.probabilities[0], [1, 0, 0])
