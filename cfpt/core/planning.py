"""Policy iteration (Howard, 1960), plain and regularised toward the source policy (RegPI)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from cfpt.core.options import Regularisation
from cfpt.core.tables import Table
from cfpt.core.values import Model, action_values, evaluate, rough_optimal_values
from cfpt.errors import InputError

TIE = 1e-7  # Scores this close are equal. It is far above the error of `evaluate`.
_WARM_UP_BACKUPS = 60


class Plan(NamedTuple):
    """Where policy iteration ended.

    Attributes:
        actions: An action for each node.
        values: Those of the last policy evaluated, which in a cycle may be another.
        converged: False after a cycle or a stall, or at the iteration limit.
        cycled: True after a cycle or a stall, which is how RegPI usually ends.
        iterations: How many policies were evaluated.
    """

    actions: Int[Array, " nodes"]
    values: Float[Array, " nodes"]
    converged: Bool[Array, ""]
    cycled: Bool[Array, ""]
    iterations: Int[Array, ""]


Scores = Float[Array, "nodes actions"]


class Preferences(NamedTuple):
    """What a regulariser weighs. Each has a row per node and a column per action.

    Attributes:
        q: The current policy's action values on the target, divided by the size of the largest
            reward, or of the worst possible one if that is larger.
        log_target: The paper's log nu, which rises with ``q``.
        log_source: The log of the source's policy.
    """

    q: Scores
    log_target: Scores
    log_source: Scores


Regulariser = Callable[[Preferences], Scores]


def blend(lam: Real[ArrayLike, "*nodes"]) -> Regulariser:
    """The paper's regulariser, ``lam * log_target + (1 - lam) * log_source``.

    Args:
        lam: One number from 0 to 1, or one for each node.
    """
    share = jnp.expand_dims(lam, -1)
    share = jnp.where((share >= 0) & (share <= 1), share, jnp.nan)

    def regulariser(given: Preferences) -> Scores:
        if share.shape not in ((1,), (len(given.q), 1)):
            raise InputError(
                f"lam must be one number, or one for each of the {len(given.q)} nodes. If it is by "
                "state, pass lam[problem.state]."
            )
        blended = share * given.log_target + (1 - share) * given.log_source
        return jnp.where(share == 1, given.q, blended)  # nu's floor would make ties of its own.

    return regulariser


def greedy(table: Table, scores: Scores, current: Int[Array, " nodes"]) -> Int[Array, " nodes"]:
    """Of the actions not barred: the current one if it ties with the best, else the first best."""
    scores = jnp.where(table.barred, -jnp.inf, scores)
    best = scores >= scores.max(axis=1, keepdims=True) - TIE
    keep = jnp.take_along_axis(best, current[:, None], axis=1)[:, 0]
    return jnp.where(keep, current, best.argmax(axis=1).astype(current.dtype))


def log_proposal(
    q: Float[Any, "nodes actions"], table: Table, options: Regularisation
) -> Float[Any, "nodes actions"]:
    """log nu(a | s), up to a constant per state, which no argmax sees. In JAX or NumPy."""
    if options.nu == "softmax":
        return q / options.temperature
    xp = q.__array_namespace__()
    lowest = xp.minimum(table.worst_reward, q.min())
    return xp.log(xp.maximum((q - lowest) / table.reward_scale, options.floor))


def preferences_of(
    q: Scores, table: Table, log_source: Scores, options: Regularisation
) -> Preferences:
    return Preferences(q / table.reward_scale, log_proposal(q, table, options), log_source)


def policy_iteration(model: Model, max_iterations: int) -> Plan:
    """The best policy on the model. Cheap backups first save most of the exact evaluations."""
    scale = model.table.reward_scale
    values = rough_optimal_values(model, _WARM_UP_BACKUPS)
    first = jnp.zeros(len(values), jnp.int32)
    actions = greedy(model.table, action_values(model, values) / scale, first)
    return _iterate(model, lambda q: q / scale, actions, values, max_iterations)


def regularised_policy_iteration(
    model: Model,
    log_source: Scores,
    regulariser: Regulariser,
    actions: Int[Array, " nodes"],
    guess: Float[Array, " nodes"],
    options: Regularisation,
    max_iterations: int,
    one_step: Bool[ArrayLike, ""] = False,
) -> Plan:
    """Improve by taking the action that the regulariser scores highest."""

    def score(q: Scores) -> Scores:
        return regulariser(preferences_of(q, model.table, log_source, options))

    keep_last = options.unconverged == "last"
    patience = options.patience
    return _iterate(model, score, actions, guess, max_iterations, patience, keep_last, one_step)


class _Search(NamedTuple):
    actions: Int[Array, " nodes"]  # The policy to evaluate next.
    values: Float[Array, " nodes"]
    solved: Bool[Array, ""]
    iterations: Int[Array, ""]
    period: Int[Array, ""]  # 0 until a policy comes back; 1 is convergence.
    fewest_changes: Int[Array, ""]  # The fewest states that any iteration has changed.
    stalled: Int[Array, ""]  # Iterations since that last fell.
    # The latest policies and their total values, newest first.
    policies: Int[Array, "window nodes"]
    totals: Float[Array, " window"]


def _iterate(
    model: Model,
    score: Callable[[Scores], Scores],
    actions: Int[Array, " nodes"],
    guess: Float[Array, " nodes"],
    max_iterations: int,
    patience: int | None = None,
    keep_last: bool = False,
    one_step: Bool[ArrayLike, ""] = False,
) -> Plan:
    """Evaluate and improve until a policy comes back, or `patience` iterations get no closer.

    A regularised update can cycle, and states that cycle apart make the whole period very long.
    Of the cycle, or of those last iterations, the policy of highest total value is returned,
    unless `keep_last`. With `one_step`, the first improvement is returned unevaluated.
    """
    n_nodes, window = len(actions), patience or 2
    most = jnp.where(one_step, 1, max_iterations)

    def step(search: _Search) -> _Search:
        values, solved = evaluate(model, search.actions, search.values)
        improved = greedy(model.table, score(action_values(model, values)), search.actions)
        policies = jnp.concatenate([search.actions[None], search.policies[:-1]])
        seen = (policies == improved).all(axis=1)
        changes = (improved != search.actions).sum()
        return _Search(
            improved,
            values,
            solved,
            search.iterations + 1,
            jnp.where(seen.any(), seen.argmax() + 1, 0),
            jnp.minimum(changes, search.fewest_changes),
            jnp.where(changes < search.fewest_changes, 0, search.stalled + 1),
            policies,
            jnp.append(values.sum() / model.table.reward_scale, search.totals[:-1]),
        )

    def unsettled(search: _Search) -> Bool[Array, ""]:
        going = (search.period == 0) & (search.iterations < most)
        return going if patience is None else going & (search.stalled < patience)

    zero, many = jnp.int64(0), jnp.int64(n_nodes + 1)
    history = jnp.full((window, n_nodes), -1, actions.dtype), jnp.full(window, -jnp.inf)
    start = _Search(actions, guess, jnp.bool_(False), zero, zero, many, zero, *history)
    end = jax.lax.while_loop(unsettled, step, start)
    totals = jnp.where((end.period == 0) | (jnp.arange(window) < end.period), end.totals, -jnp.inf)
    best = 0 if keep_last else (totals >= totals.max() - TIE).argmax()
    chosen = jnp.where(one_step, end.actions, end.policies[best])
    converged = (end.period == 1) & end.solved
    cycled = ((end.period > 0) | (end.iterations < most)) & end.solved & ~converged
    return Plan(chosen, end.values, converged, cycled & (patience is not None), end.iterations)
