"""EM for a mixture of episode types whose tables are smoothed, level by level, toward coarser ones.

EM is that of Dempster, Laird and Rubin (1977), and `overfitting.py` explains the smoothing.
An episode is a bag of events. An event touches one leaf per variable: that variable's value in
its finest context. At each level a class's probability of a leaf is

    p <- (count of the value in this context + alpha p) / (count of this context + alpha)
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from cfpt.core.compiled.lookup import at

N_HOSPITALS = 2
_SETTLED = 2e-5  # Gain in log-likelihood per episode at which EM stops.
_FEWEST_ITERATIONS = 12  # Classes that start alike take a while to part.
SHARE_PRIOR = 0.5  # Episodes added to each class: Jeffreys's prior for shares.


class Bags(NamedTuple):
    """How often each episode holds each event. Zero padding has no effect."""

    episode: Int[ArrayLike, " entries"]
    event: Int[ArrayLike, " entries"]
    repeats: Float[ArrayLike, " entries"]
    hospital: Int[ArrayLike, " episodes"]
    weight: Float[ArrayLike, " episodes"]  # 0 holds an episode out.


class Leaves(NamedTuple):
    """The levels that depend on the class. Cells and contexts are numbered within each level."""

    link_event: Int[ArrayLike, " links"]
    link_leaf: Int[ArrayLike, " links"]
    link_used: Float[ArrayLike, " links"]
    base: Float[ArrayLike, " leaves"]  # The probability before any such level.
    cell: Int[ArrayLike, "leaves levels"]
    context: Int[ArrayLike, "leaves levels"]
    inverse_alpha: Float[ArrayLike, "leaves levels"]  # 0 where a variable has no such level.
    depth: Int[ArrayLike, ""]


ClassPosterior: TypeAlias = Float[Any, "episodes classes"]  # In JAX or NumPy.


def expectation_maximisation(
    bags: Bags,
    leaves: Leaves,
    posterior: ClassPosterior,
    iterations: Int[ArrayLike, ""],
    n_events: int,
) -> tuple[ClassPosterior, Float[Array, ""]]:
    """Each episode's class posterior, and the fitted episodes' log-likelihood up to a constant."""
    weight = jnp.asarray(bags.weight)[:, None]
    count, used = jnp.asarray(bags.repeats)[:, None], jnp.asarray(leaves.link_used)[:, None]
    n_episodes, n_leaves = len(posterior), jnp.size(leaves.base)

    def sums(values: Array, index: ArrayLike, size: int) -> Array:
        return jax.ops.segment_sum(values, index, size, mode="promise_in_bounds")

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        posterior, previous, _, done = carry
        mass = posterior * weight
        shares = sums(mass, bags.hospital, N_HOSPITALS) + SHARE_PRIOR
        events = sums(count * at(mass, bags.episode), bags.event, n_events)
        counts = sums(used * at(events, leaves.link_event), leaves.link_leaf, n_leaves)

        def smooth(level: Array, probability: Array) -> Array:
            cell, context, scale = (
                jnp.asarray(table)[:, level]
                for table in (leaves.cell, leaves.context, leaves.inverse_alpha)
            )
            scaled = counts * scale[:, None]
            in_cell = at(sums(scaled, cell, n_leaves), cell)
            in_context = at(sums(scaled, context, n_leaves), context)
            smoothed = (in_cell + probability) / (in_context + 1)
            return jnp.where(scale[:, None] > 0, smoothed, probability)

        base = jnp.broadcast_to(jnp.asarray(leaves.base)[:, None], counts.shape)
        probability = jax.lax.fori_loop(0, leaves.depth, smooth, base)
        log_leaf = jnp.log(jnp.maximum(probability, jnp.finfo(float).tiny))
        log_event = sums(used * at(log_leaf, leaves.link_leaf), leaves.link_event, n_events)
        joint = sums(count * at(log_event, bags.event), bags.episode, n_episodes)
        joint += at(jnp.log(shares / shares.sum(axis=1, keepdims=True)), bags.hospital)
        marginal = jax.nn.logsumexp(joint, axis=1, keepdims=True)
        likelihood = (weight * marginal).sum()
        return jnp.exp(joint - marginal), likelihood, jnp.abs(likelihood - previous), done + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        _, _, gain, done = carry
        return (done < iterations) & (
            (gain > _SETTLED * weight.sum()) | (done < _FEWEST_ITERATIONS)
        )

    start: tuple[Array, ...] = posterior, jnp.float64(0), jnp.float64(jnp.inf), jnp.int64(0)
    posterior, likelihood, _, _ = jax.lax.while_loop(unsettled, step, start)
    return posterior, likelihood
