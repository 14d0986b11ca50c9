"""The public core under a user's own `jax.jit` and `jax.vmap`, against independent answers."""

import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import episodes_of, random_cohorts, space_of

from cfpt import Cohorts, InputError, Weights, core
from cfpt.methods import CFPT, RegPI

DRAWS, CLOSE = 40_000, 0.01  # About four standard errors.
ROUNDS = {"rounds": 4}
COHORTS = random_cohorts(0)
P, Q, SOURCE = [0.5, 0.3, 0.2], [0.2, 0.3, 0.5], [0.2, 0.3, 0.5]
AFTER_THE_FIRST = [0.400, 0.139, 0.461]


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def own_gumbel_max(key, p, k, q):
    """Not the core's own function, so it takes the general route."""
    return core.gumbel_max(key, p, k, q)


def monotone(key, p, k, q):
    """One uniform number decides both rows."""
    uniform = jnp.cumsum(p)[k] - p[k] * jax.random.uniform(key)
    return (jnp.cumsum(q) < uniform).sum()


def shares(outcomes, size=3):
    return np.bincount(np.ravel(outcomes), minlength=size) / np.size(outcomes)


def one_step(*rows):
    counts = np.round(100 * np.array(rows)).astype(int)
    return episodes_of(
        *([(0, a, c, c + 1)] for (a, c), count in np.ndenumerate(counts) for _ in range(count))
    )


@pytest.mark.parametrize(
    ("coupling", "expected"), [(core.gumbel_max, AFTER_THE_FIRST), (core.independent, Q)]
)
def test_a_coupling_needs_no_64_bits(coupling, expected):
    with jax.enable_x64(False):
        draw = partial(coupling, p=jnp.array(P), k=0, q=jnp.array(Q))
        drawn = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), DRAWS))
    assert shares(drawn) == pytest.approx(expected, abs=CLOSE)


@pytest.mark.parametrize(
    ("coupling", "w", "expected"),
    [
        (core.gumbel_max, 1, AFTER_THE_FIRST),
        (own_gumbel_max, 1, AFTER_THE_FIRST),
        (own_gumbel_max, 0.5, (np.array(AFTER_THE_FIRST) + np.eye(3)[0]) / 2),  # The source is q.
        (core.independent, 1, Q),
        (monotone, 1, [0.4, 0.6, 0]),
    ],
)
def test_one_counterfactual_step(coupling, w, expected):
    problem = core.problem_of(
        Cohorts(space_of(4, 2, [1, 2, 3], 1), one_step(SOURCE), one_step(P, Q))
    )
    policy, episodes = jnp.ones_like(problem.state), jnp.zeros(DRAWS, int)
    roll_out = jax.jit(core.roll_out, static_argnames="coupling")
    rollouts = roll_out(jax.random.key(1), problem, policy, episodes, w, coupling)
    assert shares(rollouts.next_state - 1) == pytest.approx(expected, abs=CLOSE)
    assert (rollouts.action == 1).all() and (rollouts.reward == rollouts.next_state - 1).all()


@pytest.mark.parametrize(
    "sampling", [{}, {"mixture": "episode", "impossible_in_source": "prior", "past_log": "stop"}]
)
def test_whole_episodes_agree_between_the_fast_route_and_the_general_one(sampling):
    problem = core.problem_of(COHORTS, sampling=sampling)
    policy = jnp.broadcast_to(jnp.array([0.7, 0.2, 0.1]), problem.visits.shape)
    episodes = np.arange(DRAWS) % 3
    fast, general = (
        core.roll_out(jax.random.key(0), problem, policy, episodes, 0.6, coupling)
        for coupling in (None, own_gumbel_max)
    )
    size = COHORTS.space.n_states + 1
    for ours, theirs in zip(fast.next_state.T + 1, general.next_state.T + 1, strict=True):
        assert shares(ours, size) == pytest.approx(shares(theirs, size), abs=1.5 * CLOSE)


def test_values_solve_the_bellman_equation():
    space, problem = COHORTS.space, core.problem_of(COHORTS, planning={"discount": 0.9})
    policy = np.random.default_rng(0).dirichlet(np.ones(space.n_actions), space.n_states)
    log, live = COHORTS.target, ~space.terminal
    visits = log.action_counts(space)
    share = policy[log.state, log.action] / visits[log.state, log.action]
    reward = np.bincount(log.state, share * log.reward, space.n_states)
    reward += (policy * (visits == 0)).sum(axis=1) * space.worst_reward
    moves = np.zeros((space.n_states, space.n_states))
    np.add.at(moves, (log.state, log.next_state), share)
    expected = np.linalg.solve(np.eye(live.sum()) - 0.9 * moves[live][:, live], reward[live])
    found = jax.jit(core.policy_values)(problem, policy[problem.state])
    assert np.array(found[: live.sum()]) == pytest.approx(expected, abs=1e-8)


def test_a_batch_of_seeds_and_weights_repeats_the_built_in_method():
    seeds, grid = [COHORTS, random_cohorts(1, episodes=400)], np.array([0.2, 0.9])

    def fit(key, problem, lam):
        return core.cf_pi(key, problem, 0.8, 0.5, core.blend(lam))

    problems = core.stack([core.problem_of(each, cfpi=ROUNDS) for each in seeds])
    keys = jnp.stack([core.key_of(each) for each in seeds])
    batch = jax.jit(jax.vmap(jax.vmap(fit, (None, None, 0)), (0, 0, None)))(keys, problems, grid)
    for place in np.ndindex(2, 2):
        cohorts, (plan, curve) = seeds[place[0]], jax.tree.map(lambda x, at=place: x[at], batch)
        built_in = CFPT(cfpi=ROUNDS).fit(cohorts, Weights(w=0.8, eta=0.5, lam=grid[place[1]]))
        assert (core.actions_of(cohorts, plan) == built_in.policy.probabilities.argmax(1)).all()
        returns = built_in.curves["counterfactual_return"]
        assert np.array(curve.counterfactual_return) == pytest.approx(returns)
    with pytest.raises(InputError, match="a batch of plans"):
        core.actions_of(COHORTS, batch[0])


def test_the_coupling_s_key_and_its_argument_agree():
    built_in = CFPT(cfpi=ROUNDS, sampling={"coupling": "independent"}).fit(COHORTS, Weights())
    given = core.key_of(COHORTS), core.problem_of(COHORTS, cfpi=ROUNDS), 0.8, 0.7, core.blend(0.3)
    returns = built_in.curves["counterfactual_return"]
    for coupling, is_same in (core.independent, True), (core.gumbel_max, False):
        found = core.cf_pi(*given, coupling)[1].counterfactual_return
        assert np.allclose(found, returns) == is_same


def test_planning_under_a_coupling_of_one_s_own():
    """Under this coupling, the action that is rolled out always has its worst outcome. That pays
    1 for the first action and 0 for the second, so the other one always looks better."""
    logs = one_step(SOURCE, [0.4, 0.3, 0.3]), one_step([0, 0.9, 0.1], [0.1, 0, 0.9])
    problem = core.problem_of(Cohorts(space_of(4, 2, [1, 2, 3], 1), *logs), cfpi=ROUNDS)

    def pessimist(key, p, k, q):
        return (q > 0).argmax()

    _, curve = core.cf_pi(jax.random.key(0), problem, 1, 0.1, core.blend(1), pessimist)
    assert curve.counterfactual_return.tolist() == [1, 0, 1, 0]
    plan, _ = core.cf_pi(jax.random.key(0), problem, 1, 0.1, core.blend(1))
    assert plan.actions[0] == 1


def test_each_state_has_its_own_lambda():
    problem = core.problem_of(COHORTS)
    source, target = (
        RegPI().fit(COHORTS, Weights(lam=lam)).policy.probabilities.argmax(1) for lam in (0, 1)
    )
    plans = jax.jit(lambda lam: core.reg_pi(problem, core.blend(lam[problem.state])))
    is_free = np.ones(COHORTS.space.n_states)
    assert (core.actions_of(COHORTS, plans(is_free)) == target).all()
    is_free[held := np.flatnonzero(source != target)[::2]] = 0
    found = core.actions_of(COHORTS, plans(is_free))
    assert len(held) and (found[held] == source[held]).all() and (found != source).any()


def test_without_64_bits_the_error_names_the_fix():
    problem = core.problem_of(COHORTS)
    with jax.enable_x64(False), pytest.raises(InputError, match=r"jax\.enable_x64"):
        jax.jit(lambda *given: core.cf_pi(*given, 0.8, 0.7, core.blend(0.3)))(
            core.key_of(COHORTS), problem
        )


@pytest.mark.parametrize(
    ("w", "eta", "lam", "coupling"),
    [(2, 1, 1, None), (1, -1, 1, None), (1, 1, np.nan, None), (1, 1, 1, lambda *given: -1)],
)
def test_a_plan_from_bad_input_is_refused(w, eta, lam, coupling):
    problem = core.problem_of(COHORTS, cfpi=ROUNDS)

    @partial(jax.jit, static_argnums=3)
    def fit(w, eta, lam, coupling):
        return core.cf_pi(jax.random.key(0), problem, w, eta, core.blend(lam), coupling)[0]

    with pytest.raises(InputError, match="has no actions"):
        core.actions_of(COHORTS, fit(w, eta, lam, coupling))


def test_bad_input_gives_nan_or_an_error():
    problem, key = core.problem_of(COHORTS), jax.random.key(0)
    policy, episodes = jnp.zeros_like(problem.state), np.array([0, -1, len(COHORTS.target)])
    returns = core.roll_out(key, problem, policy, episodes, 1).reward.sum(axis=1)
    assert np.isnan(returns).tolist() == [False, True, True]
    assert np.isnan(core.policy_values(problem, policy + 3)).all()
    with pytest.raises(InputError, match=r"policy\[problem.state\]"):
        core.policy_values(problem, policy[:5])
    with pytest.raises(InputError, match=r"through jax\.vmap"):
        core.reg_pi(core.stack([problem, problem]), core.blend(1))
    with pytest.raises(InputError, match="the same size"):
        core.stack([problem, core.problem_of(COHORTS, cfpi=ROUNDS)])


def test_an_action_that_does_not_exist_gives_nan_and_a_mask_is_refused():
    problem, key = core.problem_of(COHORTS), jax.random.key(0)
    policy = jnp.full_like(problem.state, COHORTS.space.n_actions)
    assert np.isnan(core.roll_out(key, problem, policy, np.arange(3), 1).reward).all()
    # The suite's checks of annotations would refuse it first.
    with pytest.raises(InputError, match="For a mask"):
        inspect.unwrap(core.roll_out)(key, problem, 0 * policy, np.arange(3) > 1, 1)


def test_an_array_by_state_never_passes_for_one_by_node():
    cohorts = random_cohorts(0, n_states=64)
    problem = core.problem_of(cohorts)
    with pytest.raises(InputError, match=r"policy\[problem.state\]"):
        core.policy_values(problem, jnp.zeros(64, int))
    with pytest.raises(InputError, match=r"lam\[problem.state\]"):
        core.reg_pi(problem, core.blend(jnp.ones(64)))
    found = core.actions_of(cohorts, core.reg_pi(problem, core.blend(0.5)))
    assert (found == RegPI().fit(cohorts, Weights(lam=0.5)).policy.actions).all()


@pytest.mark.parametrize(("p", "k"), [(P, 7), ([0.5, 0.5, 0], 2), (np.log(P), 0)])
def test_an_impossible_step_has_no_counterfactual(p, k):
    assert core.gumbel_max(jax.random.key(0), jnp.array(p), k, jnp.array(Q)) == -1
