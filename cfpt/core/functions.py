"""The paper's algorithms as pure functions, for a researcher's own `jax.jit` and `jax.vmap`.

Compiled code cannot raise. So a value out of range gives NaN, or a plan that `actions_of` refuses.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from cfpt.core import values
from cfpt.core.cfpi import Curve, counterfactual_policy_iteration, plan_on_the_log
from cfpt.core.compiled import noise
from cfpt.core.compiled.lookup import at
from cfpt.core.couplings import IMPOSSIBLE, Coupling, gumbel_max, independent, trace_coupled
from cfpt.core.options import Sampling
from cfpt.core.planning import Plan, Regulariser, preferences_of
from cfpt.core.problems import Problem
from cfpt.core.replay import state_of
from cfpt.core.rollouts import Batch, NodePolicy, count_moves, n_moves, trace_moves
from cfpt.errors import InputError


class Rollouts(NamedTuple):
    """Counterfactual episodes, with a row for each and a column for each step.

    Attributes:
        action: It is -1 once the episode has ended.
        reward: The mean that the target logged for that transition, and 0 after the end.
        next_state: It is -1 after the end, and after an action that the target never logged in
            that state. Such an action ends the episode with the worst reward.
    """

    action: Int[Array, "episodes horizon"]
    reward: Float[Array, "episodes horizon"]
    next_state: Int[Array, "episodes horizon"]


def policy_values(problem: Problem, policy: NodePolicy) -> Float[Array, " nodes"]:
    """Each node's discounted value under a policy, on the target's logged transitions.

    Args:
        problem: From :func:`problem_of`.
        policy: An action for each node, or each node's action probabilities.
    """
    _check(problem)
    table, policy = problem.replay.table, _checked_policy(problem, policy)
    model = values.model_of(table, table.probability, problem.options.planning.discount)
    found, is_solved = values.evaluate(model, policy, jnp.zeros(len(policy)))
    return jnp.where(is_solved & _is_policy(problem, policy), found, jnp.nan)


def reg_pi(problem: Problem, regulariser: Regulariser) -> Plan:
    """Regularised policy iteration on the target's logged transitions.

    Args:
        problem: From :func:`problem_of`.
        regulariser: It maps :class:`Preferences` to a score for each node and action. Each
            improvement takes the action that scores highest. The paper's is :func:`blend`.
    """
    _check(problem)
    options = problem.options
    table, guide = problem.replay.table, problem.guide
    plan = plan_on_the_log(table, guide, regulariser, options.planning, options.regpi)
    return _vetted(plan, problem, regulariser, is_sound=True)


def roll_out(
    key: PRNGKeyArray,
    problem: Problem,
    policy: NodePolicy,
    episodes: Int[ArrayLike, " episodes"],
    w: Real[ArrayLike, ""],
    coupling: Coupling | None = None,
) -> Rollouts:
    """What would have happened in the target's logged episodes under another policy.

    Args:
        key: A JAX key.
        problem: From :func:`problem_of`.
        policy: An action for each node, or each node's action probabilities.
        episodes: Which episodes to replay, counted from 0. They may repeat.
        w: The chance that a step's noise is inferred from the target, not the source.
        coupling: A function like :func:`gumbel_max`. None takes ``sampling.coupling``.
    """
    _check(problem)
    replay, policy, chosen = problem.replay, _checked_policy(problem, policy), jnp.asarray(episodes)
    if chosen.ndim != 1 or not jnp.issubdtype(chosen.dtype, jnp.integer):
        raise InputError("episodes must be a row of whole numbers. For a mask, use flatnonzero.")
    is_policy, n_actions = _is_policy(problem, policy), jnp.shape(problem.visits)[1]
    # An action that does not exist would never finish its race.
    policy = jnp.where(is_policy, policy, 0 if policy.ndim == 1 else 1 / n_actions)
    batch = Batch(chosen.astype(jnp.int32), jnp.int32(len(chosen)), noise.from_jax(key))
    w = _weight("w", w)
    if built_in := _built_in(problem, coupling):
        moves = trace_moves(replay, policy, w, batch, problem.horizon, built_in)
    else:
        moves = _tracer(problem, coupling)(replay, policy, w, batch, problem.options.sampling, None)
    table, unlogged = replay.table, moves - jnp.size(replay.edge_key)
    action = jnp.where(unlogged < 0, at(table.row, moves) % n_actions, unlogged)
    reward = (moves >= 0) * jnp.where(unlogged < 0, at(table.reward, moves), table.worst_reward)
    next_state = state_of(at(replay.edge_key, moves)).astype(jnp.int32)
    is_sound = (chosen >= 0) & (chosen < replay.n_episodes) & (moves != IMPOSSIBLE).all(axis=1)
    is_sound &= is_policy & _is_share(w)
    return Rollouts(
        jnp.where(moves >= 0, action, -1),
        jnp.where(is_sound[:, None], reward, jnp.nan),
        jnp.where((moves >= 0) & (unlogged < 0), next_state, -1),
    )


def cf_pi(
    key: PRNGKeyArray,
    problem: Problem,
    w: Real[ArrayLike, ""],
    eta: Real[ArrayLike, ""],
    regulariser: Regulariser,
    coupling: Coupling | None = None,
) -> tuple[Plan, Curve]:
    """Counterfactual policy iteration: the paper's Algorithm 2.

    Args:
        key: A JAX key.
        problem: From :func:`problem_of`.
        w: The chance that a step's noise is inferred from the target, not the source.
        eta: The weight of logged transitions, against counterfactual ones.
        regulariser: As for :func:`reg_pi`.
        coupling: A function like :func:`gumbel_max`. None takes ``sampling.coupling``.
    """
    _check(problem)
    w, eta = _weight("w", w), _weight("eta", eta)
    options, built_in = problem.options, _built_in(problem, coupling)

    def count_coupled(*arguments: Any) -> Float[Array, " moves"]:
        moves = _tracer(problem, coupling)(*arguments).ravel()
        counts = jnp.bincount(moves + 1, length=n_moves(problem.replay) + 1)[1:].astype(float)
        # The last count only enters the curve, so NaN there cannot stall the planner.
        return counts.at[-1].add(jnp.where((moves == IMPOSSIBLE).any(), jnp.nan, 0))

    plan, curve, _ = counterfactual_policy_iteration(
        *(problem.replay, problem.guide, noise.from_jax(key), w, eta, regulariser),
        count_moves if built_in else count_coupled,
        planning=options.planning,
        regularisation=options.regpi,
        sampling=built_in or options.sampling,
        augmentation=options.cfpi,
    )
    is_sound = _is_share(w) & _is_share(eta) & jnp.isfinite(curve.counterfactual_return).all()
    return _vetted(plan, problem, regulariser, is_sound), curve


def _built_in(problem: Problem, coupling: Coupling | None) -> Sampling | None:
    """The options under which the fast rollouts follow this coupling, if they can."""
    if coupling in (gumbel_max, independent):
        return problem.options.sampling.model_copy(update={"coupling": coupling.__name__})
    return None if coupling else problem.options.sampling


def _tracer(problem: Problem, coupling: Any) -> partial[Int[Array, "slots horizon"]]:
    rows, width, horizon = problem.rows, problem.width, problem.horizon
    return partial(trace_coupled, coupling=coupling, rows=rows, width=width, horizon=horizon)


def _weight(name: str, value: ArrayLike) -> Array:
    if jnp.ndim(weight := jnp.asarray(value, float)):
        raise InputError(f"{name} must be one number. Use jax.vmap for several.")
    return weight


def _check(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError("The core works on a problem. Make one with core.problem_of(cohorts).")
    if jnp.result_type(problem.replay.edge_key) != jnp.uint64:
        raise InputError(
            "The core needs 64 bits. Put the call, with any jax.jit or jax.vmap around it, inside "
            "`with jax.enable_x64(True):`."
        )
    if jnp.ndim(problem.visits) != 2:
        raise InputError("This is a stack of problems. Call the function through jax.vmap.")


def _checked_policy(problem: Problem, policy: NodePolicy) -> Array:
    if isinstance(policy, Plan):
        raise InputError("This is a whole plan. Pass plan.actions.")
    given, shape = jnp.asarray(policy), jnp.shape(problem.visits)
    is_actions = given.shape == shape[:1] and jnp.issubdtype(given.dtype, jnp.integer)
    if not (is_actions or given.shape == shape):
        raise InputError(
            f"The policy must be {shape[0]} whole numbers, or probabilities of shape {shape}. For "
            "a policy by state, pass policy[problem.state]."
        )
    return given.astype(jnp.int32 if is_actions else float)


def _vetted(plan: Plan, problem: Problem, regulariser: Regulariser, is_sound: ArrayLike) -> Plan:
    """With no actions, unless all was sound. Scores of NaN would pass for a choice of action 0."""
    table, options = problem.replay.table, problem.options
    model = values.model_of(table, table.probability, options.planning.discount)
    q = values.action_values(model, plan.values)
    scores = regulariser(
        preferences_of(q, table, jnp.asarray(problem.guide.log_source), options.regpi)
    )
    is_sound &= _at_every_node(problem, ~jnp.isnan(scores).any(axis=1))
    actions, found = (
        jnp.where(is_sound, plan.actions, -1),
        jnp.where(is_sound, plan.values, jnp.nan),
    )
    return Plan(actions, found, plan.converged & is_sound, plan.cycled & is_sound, plan.iterations)


def _is_share(weight: ArrayLike) -> Array:
    return jnp.clip(weight, 0, 1) == weight


def _is_policy(problem: Problem, policy: Array) -> Array:
    if policy.ndim == 1:
        return _at_every_node(problem, (policy >= 0) & (policy < jnp.shape(problem.visits)[1]))
    sums_to_one = jnp.abs(policy.sum(axis=1) - 1) < 1e-5
    return _at_every_node(problem, (policy >= 0).all(axis=1) & sums_to_one)


def _at_every_node(problem: Problem, holds: Array) -> Array:
    """Padding is left out. It has state 0, which no node but the first can have."""
    return holds[0] & (holds | (jnp.asarray(problem.state) == 0)).all()
