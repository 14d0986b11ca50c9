"""Both samplers against closed forms, published draws and a plain top-down sampler."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from support import episodes_of, space_of

from cfpt import Cohorts, TabularPolicy
from cfpt.core.options import Sampling
from cfpt.core.replay import prepare
from cfpt.core.rollouts import Batch, count_moves
from cfpt.data import UNKNOWN
from cfpt.data.sampling import SparseRows
from cfpt.evaluation.counterfactuals import replay_episodes
from cfpt.latent.sparse_race import counterfactual_draw

DRAWS = 60_000
CLOSE = 0.008  # About four standard errors.
PUBLISHED = [
    ([0.5, 0.3, 0.2], [0.2, 0.3, 0.5], 0, [0.400, 0.139, 0.461]),
    ([0.25, 0.25, 0.3, 0.2], [0, 0.25, 0.25, 0.5], 1, [0, 0.769, 0, 0.231]),
    ([0.6, 0.4, 0], [0.3, 0.3, 0.4], 1, [0, 0.652, 0.348]),
    ([0.1, 0.2, 0.7], [0.4, 0.4, 0.2], 0, [1, 0, 0]),
]


def one_step_log(*rows):
    """From state 0, action `a` ends in state `c + 1` in a share `rows[a][c]` of its episodes."""
    return episodes_of(
        *(
            [(0, action, 0, outcome + 1)]
            for action, row in enumerate(rows)
            for outcome, share in enumerate(row)
            for _ in range(round(100 * share))
        )
    )


def one_step_cohorts(p, q, source=None):
    return Cohorts(space_of(5, 2, [1, 2, 3, 4], 1), one_step_log(source or p), one_step_log(p, q))


def jax_sampler(p, q, k, source=None, w=1, options=None):
    cohorts = one_step_cohorts(p, q, source)
    episode = np.flatnonzero(cohorts.target.next_state == k + 1)[0]
    policy, rng = TabularPolicy.deterministic([1] * 5, 2), np.random.default_rng(0)
    drawn = replay_episodes(cohorts, np.full(DRAWS, episode), policy, rng, w, options)
    return np.bincount(drawn.next_state - 1, minlength=len(p)) / DRAWS


def numpy_sampler(p, q, k):
    rows, zeros = SparseRows(csr_array(np.array([p, q], float))), np.zeros(DRAWS, int)
    drawn = counterfactual_draw(rows, zeros, zeros + 1, zeros + k, np.random.default_rng(0))
    return np.bincount(drawn, minlength=len(p)) / DRAWS


def top_down(p, q, k, n=400_000):
    """Maddison's truncated Gumbels, in logs, as the paper states the sampler."""
    rng = np.random.default_rng(1)
    with np.errstate(divide="ignore"):
        log_p, log_q = np.log(np.maximum(p, 1e-12)), np.log(q)
    top = rng.gumbel(size=(n, 1))
    posterior = -np.logaddexp(-top, -(log_p + rng.gumbel(size=(n, len(p)))))
    posterior[:, k] = top[:, 0]
    return np.bincount((posterior - log_p + log_q).argmax(axis=1), minlength=len(p)) / n


@pytest.mark.parametrize("sampler", [jax_sampler, numpy_sampler])
@pytest.mark.parametrize(("p", "q", "k", "expected"), PUBLISHED)
def test_published_distributions(sampler, p, q, k, expected):
    found = sampler(p, q, k)
    np.testing.assert_allclose(found, expected, atol=CLOSE)
    np.testing.assert_allclose(found, top_down(p, q, k), atol=CLOSE)
    assert not found[np.array(expected) == 0].any()


rows = st.lists(st.integers(0, 20), min_size=3, max_size=3).map(
    lambda cuts: (np.diff([0, *sorted(cuts), 20]) / 20).tolist()
)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(rows, rows, st.data())
def test_stability_and_the_chance_of_keeping_the_outcome(p, q, data):
    k = data.draw(st.sampled_from(np.flatnonzero(p).tolist()))
    pv, qv = np.array(p), np.array(q)
    keeps = 1 / np.maximum(pv, qv * p[k] / q[k]).sum() if q[k] else 0
    # Lemma 1: an outcome whose odds did not rise against k's cannot replace it.
    barred = (qv * p[k] <= q[k] * pv + 1e-12) & (np.arange(4) != k)
    for found in (jax_sampler(p, q, k), numpy_sampler(p, q, k)):
        assert found[k] == pytest.approx(keeps, abs=CLOSE)
        assert not found[barred].any()


@pytest.mark.parametrize("w", [0, 0.3, 1])
def test_the_source_explains_a_step_with_probability_one_minus_w(w):
    p, source, q = [0.5, 0.3, 0.2], [0.1, 0.1, 0.8], [0.2, 0.3, 0.5]
    expected = w * top_down(p, q, 0) + (1 - w) * top_down(source, q, 0)
    np.testing.assert_allclose(jax_sampler(p, q, 0, source, w), expected, atol=CLOSE)


def test_an_outcome_that_the_source_never_saw():
    p, source, q = [0.5, 0.3, 0.2], [0, 0.5, 0.5], [0.2, 0.3, 0.5]
    np.testing.assert_allclose(jax_sampler(p, q, 0, source, 0), top_down(p, q, 0), atol=CLOSE)
    prior = Sampling(impossible_in_source="prior")
    np.testing.assert_allclose(jax_sampler(p, q, 0, source, 0, prior), q, atol=CLOSE)


def test_a_carried_model_replaces_q_but_not_p():
    p, carried = [0.5, 0.3, 0.2], [0.2, 0.3, 0.5]
    replay = prepare(one_step_cohorts(p, [0.3, 0.3, 0.4]))
    batch = Batch(np.zeros(DRAWS, np.int32), np.int32(DRAWS), np.uint64(7))
    with jax.enable_x64(True):
        moves = count_moves(
            replay, np.zeros(1, np.int32), 1.0, batch, Sampling(), jax.numpy.array(carried + p)
        )
    np.testing.assert_allclose(np.asarray(moves)[:3] / DRAWS, PUBLISHED[0][3], atol=CLOSE)


def test_an_episode_does_not_depend_on_the_lanes_that_run_it(sepsis):
    cohorts, policy = sepsis.task(0).cohorts, TabularPolicy.deterministic([0] * 720, 8)
    # The first batch has 32 lanes, and the second hundreds.
    few, many = (
        replay_episodes(cohorts, np.arange(size) % 200, policy, np.random.default_rng(0), 0.5)
        for size in (200, 3000)
    )
    assert len(many) == 3000
    np.testing.assert_array_equal(few.bounds, many.bounds[:201])
    np.testing.assert_array_equal(few.next_state, many.next_state[: few.bounds[-1]])


def two_step_cohorts():
    """Episode 0 ends after one step. Action 1 leads on to state 1, and then to 2 or 3."""
    target = episodes_of(
        [(0, 0, 0, 2)], [(0, 1, 0, 1), (1, 1, 1, 2)], *[[(0, 1, 0, 1), (1, 1, -1, 3)]] * 3
    )
    return Cohorts(space_of(4, 2, [2, 3]), target, target)


def test_past_the_log_a_rollout_draws_from_q_or_stops():
    arguments = two_step_cohorts(), np.zeros(DRAWS, int), TabularPolicy.deterministic([1] * 4, 2)
    drawn = replay_episodes(*arguments, np.random.default_rng(0))
    assert drawn.returns.mean() == pytest.approx(0.25 - 0.75, abs=2 * CLOSE)
    stopped = replay_episodes(
        *arguments, np.random.default_rng(0), options=Sampling(past_log="stop")
    )
    assert set(stopped.lengths) == {1}


def test_an_action_without_data_ends_on_the_worst_reward():
    policy = TabularPolicy.deterministic([1, 0, 0, 0], 2)
    drawn = replay_episodes(two_step_cohorts(), np.array([1]), policy, np.random.default_rng(0))
    assert (drawn.action.tolist(), drawn.reward.tolist()) == ([1, 0], [0, -1])
    assert drawn.next_state.tolist() == [1, UNKNOWN]


@pytest.mark.parametrize(("mixture", "both_from_target"), [("step", 0.25), ("episode", 0.5)])
def test_the_component_is_drawn_per_step_or_per_episode(mixture, both_from_target):
    def log(on, off):
        return episodes_of(
            *[[(0, 0, 0, 1), (1, 0, 1, 2)]] * on, *[[(0, 0, 0, 3)], [(1, 0, 0, 3)]] * off
        )

    # Under the source's rows the logged outcome survives a step with probability about 1 in 50.
    cohorts = Cohorts(space_of(4, 1, [2, 3]), log(1, 0), log(1, 49))
    policy, options = TabularPolicy.deterministic([0] * 4, 1), Sampling(mixture=mixture)
    drawn = replay_episodes(
        cohorts, np.zeros(DRAWS, int), policy, np.random.default_rng(0), 0.5, options
    )
    assert drawn.returns.mean() == pytest.approx(both_from_target, abs=0.02)


def test_with_w_1_the_logged_actions_give_back_the_logged_episodes(sepsis):
    hospital, rng = sepsis.hospital(0.8), np.random.default_rng(0)
    policy = TabularPolicy.deterministic(hospital.behavior.actions[:720], 8)
    target = hospital.sample(200, rng, policy).observed
    cohorts = sepsis.task(0).cohorts.with_target(target)
    replayed = replay_episodes(cohorts, np.arange(200), policy, rng)
    np.testing.assert_array_equal(replayed.next_state, target.next_state)
    np.testing.assert_array_equal(replayed.bounds, target.bounds)
    mixed = replay_episodes(cohorts, np.arange(200), policy, rng, w=0)
    assert not np.array_equal(mixed.next_state, target.next_state)
