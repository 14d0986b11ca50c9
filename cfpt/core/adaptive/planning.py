"""Value iteration on shrunken means, and the choice of actions.

An action's value has three parts, each shrunk by as much as its own evidence calls for:

    Q = (1 - goes on) * (reward if it ends) + (goes on) * (reward + discount * V if it goes on)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cfpt.core.adaptive.edges import Edges, PerRow, PerSite, ratio
from cfpt.core.adaptive.habits import for_all_patients, heeded
from cfpt.core.adaptive.likeness import Likeness, likeness_of
from cfpt.core.adaptive.shrinkage import Estimate, PerState, Weights, shrunk
from cfpt.core.compiled.lookup import at
from cfpt.data import SOURCE, TARGET

CAUTION = 0.5  # Posterior standard deviations that each step is charged.
_UNTESTED = 3  # The most that are added for an action which only the source took.
_ROUNDS = 5  # Each estimates how far to shrink V, and then plans.
_TOLERANCE, _TIE = 1e-4, 1e-9  # Of the largest reward.


class Posterior(NamedTuple):
    """A model of the target: Q is `paid`, plus `goes_on` times a weighted mean of what follows."""

    paid: PerRow
    goes_on: PerRow
    weights: Weights
    likeness: Likeness


class Advice(NamedTuple):
    actions: Int[Array, " states"]
    borrowed: PerRow
    differs: PerRow
    blend: Float[Array, "actions actions"]
    visits: PerSite
    converged: Bool[Array, ""]
    posterior: Posterior


def adaptive_plan(edges: Edges, settings: Float[Array, " 2"], max_iterations: int) -> Advice:
    """`settings` are the discount, and whether the clinicians saw more than the log shows."""
    discount, saw_more = settings
    count, goes_on = jnp.asarray(edges.times), at(edges.is_live, edges.successor)
    visits = edges.by_row(count)
    likeness = likeness_of(edges, visits)
    counts = jnp.stack([count, count * ~goes_on, count * goes_on])
    scatters = jnp.stack([jnp.zeros_like(count), edges.scatter, edges.scatter])

    def refitted(part: Array, values: PerState) -> Estimate:
        onward = edges.reward + discount * at(values, edges.successor)
        outcome = jnp.where(part == 0, goes_on, onward)
        return shrunk(edges, likeness, counts[part], outcome, scatters[part])

    def step(index: Array, carry: tuple[Estimate, PerState, Array]) -> tuple:
        """One loop fits all three parts, so that their code is compiled once."""
        (parts, values, _), part = carry, jnp.minimum(index, 2)
        parts = jax.tree.map(lambda old, new: old.at[part].set(new), parts, refitted(part, values))
        sweeps = jnp.where((part == 2) & (index < _ROUNDS + 1), max_iterations, 0)
        values, change = _iterated(edges, likeness, parts, values, discount, sweeps)
        return parts, values, jnp.where(sweeps > 0, change, carry[2])

    zeros = jnp.zeros(visits.shape[1])
    parts = jax.tree.map(lambda each: jnp.stack([each] * 3), Estimate.blank(*visits.shape[1:]))
    parts, planned, change = jax.lax.fori_loop(0, _ROUNDS + 2, step, (parts, zeros, jnp.zeros(())))

    values, variance, variances = _joined(parts)
    own = jnp.where(saw_more > 0, for_all_patients(values[TARGET], visits), values[TARGET])
    shift = heeded(values.at[TARGET].set(own), variance, visits, jnp.asarray(edges.barred))

    def overall(per_part: Array) -> PerRow:
        return (per_part * variances[:, TARGET]).sum(axis=0) / variance[TARGET]

    leaning = overall(1 - parts.weights.of_row[:, TARGET])
    own += shift[TARGET] + leaning * likeness.carried(shift[SOURCE])
    # Clinicians may have had a reason never to try an action. And if the target's seldom vary
    # theirs, its log cannot test what the source says of the others.
    ours = visits[TARGET]
    varied = (ours.sum(axis=1) - ours.max(axis=1)).sum() / ours.shape[1]
    untested = (ours == 0) * ours.any(axis=1, keepdims=True) * _UNTESTED / (1 + varied)
    charge = (CAUTION + ~visits.any(axis=0) + untested) * jnp.sqrt(variance[TARGET])
    worth = jnp.where(edges.barred, -jnp.inf, own - charge)
    borrowed = jax.vmap(lambda weights: weights.borrowed(likeness))(parts.weights)
    # The model then gives the plan these same action values, with habits and charges.
    model = _posterior(parts, likeness)
    on_the_plan = _backup(edges, model, discount)(planned)
    return Advice(
        actions=(worth >= worth.max(axis=1, keepdims=True) - _TIE).argmax(axis=1),
        borrowed=overall(borrowed),
        differs=likeness.differs,
        blend=likeness.blend,
        visits=visits,
        converged=change <= _TOLERANCE,
        posterior=model._replace(paid=model.paid + own - charge - on_the_plan),
    )


def posterior_values(
    edges: Edges, model: Posterior, policy: PerRow, horizon: Int[ArrayLike, ""]
) -> PerState:
    """The policy's undiscounted values on the model."""
    backup = _backup(edges, model, 1.0)

    def step(_: Array, values: PerState) -> PerState:
        return _where_gone(edges, model, (policy * backup(values)).sum(axis=1))

    return jax.lax.fori_loop(0, horizon, step, jnp.zeros(len(policy)))


def _joined(parts: Estimate) -> tuple[PerSite, PerSite, Float[Array, "3 2 states actions"]]:
    """Each site's action values, their variance, and each part's share of that."""
    (goes_on, ending, onward), errors = parts.mean, parts.variance
    goes_on = goes_on.clip(0, 1)
    slopes = jnp.stack([(onward - ending) ** 2 + errors[1], (1 - goes_on) ** 2, goes_on**2])
    variances = slopes * errors
    return ending + goes_on * (onward - ending), variances.sum(axis=0) + _TIE**2, variances


def _posterior(parts: Estimate, likeness: Likeness) -> Posterior:
    goes_on = parts.mean[0, TARGET].clip(0, 1)
    weights = jax.tree.map(lambda each: each[2], parts.weights)
    return Posterior((1 - goes_on) * parts.mean[1, TARGET], goes_on, weights, likeness)


def _backup(
    edges: Edges, model: Posterior, discount: Array | float
) -> Callable[[PerState], PerRow]:
    count = edges.times * at(edges.is_live, edges.successor)
    chance = ratio(count, edges.of_row(edges.by_row(count)))
    earned, chance = edges.by_row(chance * edges.reward), discount * chance

    def action_values(values: PerState) -> PerRow:
        means = earned + edges.by_row(chance * at(values, edges.successor))
        return model.paid + model.goes_on * model.weights.averaged(means, model.likeness)

    return action_values


def _where_gone(edges: Edges, model: Posterior, values: PerState) -> PerState:
    """Nobody knows where the steps into a state that is gone now lead."""
    values = values * edges.is_live
    return values + edges.is_live * model.likeness.gone * (values.min() - values)


def _iterated(
    edges: Edges, likeness: Likeness, parts: Estimate, start: PerState, discount: Array, most: Array
) -> tuple[PerState, Array]:
    """The values of the best plan on these weights, and their last change."""
    model = _posterior(parts, likeness)
    paid = model.paid - CAUTION * jnp.sqrt(_joined(parts)[1][TARGET])
    backup = _backup(edges, model._replace(paid=jnp.where(edges.barred, -jnp.inf, paid)), discount)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, _, sweeps = carry
        best = _where_gone(edges, model, backup(values).max(axis=1))
        return best, jnp.abs(best - values).max(), sweeps + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] > _TOLERANCE) & (carry[2] < most),
        sweep,
        (start, jnp.asarray(jnp.inf), jnp.asarray(0)),
    )[:2]
