"""One quantity's mean in every row of the target, by empirical Bayes (Fay and Herriot 1979).

In units of the outcome's deviation within a state, the model is

    source's row = state's level + action's effect + its own part
    target's row = state's level + what `Likeness` carries over + action's effect + its own part

Every variance is estimated from the logs. So a row's luck is shrunk away before any maximum is
taken, which undoes the optimiser's curse (Smith and Winkler 2006).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfpt.core.adaptive.edges import Edges, PerRow, PerSite, Scalar, ratio
from cfpt.core.adaptive.likeness import Likeness
from cfpt.data import SOURCE, TARGET

_PRIOR_STEPS = 30  # For a state's or an action's variance being the usual one.
_PRIOR_ROWS, _PRIOR_SPREAD = 10, 0.2  # For the variance among a state's rows.
_LEAST_SPREAD, _TINY = 1e-3, 1e-14
# A target row's own variance is a multiple of the source's, plus a multiple of what `Likeness`
# leaves. The first allows for shifts in rewards, which transitions do not show. These are the
# multiples tried, with their prior odds.
_EVERYWHERE = {0: 1, 0.05: 0.3, 0.25: 0.1, 1: 0.03, 4: 0.01, 20: 0.003}
_WHERE_UNLIKE = {0.3: 0.2, 1: 1, 3: 0.1}
_OF_ACTIONS = {0.001: 4, 0.01: 1, 0.1: 1, 1: 1, 10: 1, 100: 1}  # The same for the actions' effects.
_SLOPES = {1: 1, 0.5: 0.03, 0: 0.03}  # And for the share of the source's pattern that holds.
_ITERATIONS = 3

PerState = Float[Array, " states"]


class Weights(NamedTuple):
    """They average the logged means into each row. A plan on such averages cannot diverge."""

    in_state: PerSite  # Each logged mean's share of its state's level.
    in_all: PerState  # Each state's share of the overall level.
    of_state: PerState  # How far a state keeps its own level.
    of_row: PerSite  # How far a row keeps its own mean.

    def level(self, means: PerSite) -> Float[Array, "states 1"]:
        own = (self.in_state * means).sum(axis=0).sum(axis=1)
        return (self.of_state * own + (1 - self.of_state) * (self.in_all @ own))[:, None]

    def averaged(self, means: PerSite, likeness: Likeness) -> PerRow:
        level = self.level(means)
        prior = level + likeness.carried(self.of_row[SOURCE] * (means[SOURCE] - level))
        return prior + self.of_row[TARGET] * (means[TARGET] - prior)

    def borrowed(self, likeness: Likeness) -> PerRow:
        """The share of each row's estimate that is the source's record of like rows."""
        return likeness.carried(self.of_row[SOURCE]) * (1 - self.of_row[TARGET])


class Estimate(NamedTuple):
    mean: PerSite  # With the actions' effects, which `weights` leave out.
    variance: PerSite
    weights: Weights

    @staticmethod
    def blank(n_states: int, n_actions: int) -> "Estimate":
        """For a loop to start from."""
        sites, states = jnp.zeros((2, n_states, n_actions)), jnp.zeros(n_states)
        return Estimate(sites, sites, Weights(sites, states, states, sites))


class Sample(NamedTuple):
    means: PerSite
    visits: PerSite
    scale: PerState  # The variance of a state's outcomes.
    noise: PerSite  # Of each mean, as a share of that.


class _Spreads(NamedTuple):
    states: Scalar
    rows: Scalar
    own: PerRow


def shrunk(
    edges: Edges,
    likeness: Likeness,
    count: Float[Array, " edges"],
    outcome: Float[Array, " edges"],
    scatter: Float[Array, " edges"],
) -> Estimate:
    """Each edge stands for `count` outcomes, with this mean and sum of squares."""
    sample = _sample(edges, count, outcome, scatter)
    rows = jnp.asarray(_PRIOR_SPREAD)
    spreads = _Spreads(jnp.ptp(sample.means) ** 2 + _TINY, rows, rows * likeness.unlike)
    start = spreads, Estimate.blank(*likeness.same.shape)
    return jax.lax.fori_loop(
        0, _ITERATIONS, lambda _, last: _refitted(sample, likeness, last[0]), start
    )[1]


def _sample(edges: Edges, count: Array, outcome: Array, scatter: Array) -> Sample:
    visits = edges.by_row(count)
    means = ratio(edges.by_row(count * outcome), visits)
    squares = (count > 0) * scatter + count * (outcome - edges.of_row(means)) ** 2
    within, steps = edges.by_row(squares), _per_state(visits)
    middle = ratio(_per_state(visits * means), steps)
    total = _per_state(within + visits * (means - middle[:, None]) ** 2)
    freedom = jnp.maximum(steps - 1, 0)
    usual = ratio(ratio(total, jnp.maximum(freedom, 1)).sum(), (freedom > 0).sum()) + _TINY
    # A state that looks calm may only have been spared a rare outcome.
    scale = jnp.maximum((total + _PRIOR_STEPS * usual) / (freedom + _PRIOR_STEPS), usual)
    spread = (within / scale[:, None]).sum(axis=(0, 1))
    repeats = jnp.maximum(visits - 1, 0).sum(axis=(0, 1))
    share = (spread.sum() + 0.5) / (repeats.sum() + 1)
    by_action = (spread + _PRIOR_STEPS * share) / (repeats + _PRIOR_STEPS)
    # Nor is a row calmer than its action is on the whole.
    overall = within.sum(axis=(0, 1)) / (repeats + _PRIOR_STEPS)
    by_action = jnp.maximum(by_action, overall / scale[:, None])
    return Sample(means, visits, scale, by_action / jnp.where(visits > 0, visits, 1))


def _refitted(sample: Sample, likeness: Likeness, last: _Spreads) -> tuple[_Spreads, Estimate]:
    means, visits, scale, noise = sample
    is_seen, deviation = visits > 0, jnp.sqrt(scale)[:, None]
    kept = likeness.same + likeness.blended
    about_level = jnp.stack([jnp.full_like(kept, last.rows), kept**2 * last.rows + last.own])
    precision = is_seen / (about_level + noise)
    states, weights = _levels(sample, precision, last.states)
    level = weights.level(means)
    residual = (means - level) / deviation
    # A mean has pulled its state's level toward itself, which makes its residual look small.
    free = 1 - weights.in_state * weights.of_state[:, None]

    effects = jax.vmap(_action_effects, (0, 0, None))(residual, precision, last.rows)[:, None]
    rows = _among_rows(residual - effects, noise, free, is_seen, last.rows)
    trust = is_seen[SOURCE] * rows / (rows + noise[SOURCE])
    theirs = effects[SOURCE] + trust * (residual[SOURCE] - effects[SOURCE])
    carried = likeness.carried(theirs)
    inherited = kept * likeness._replace(blend=likeness.blend**2).carried(rows * (1 - trust))
    error = inherited + noise[TARGET]
    slope = _slope(residual[TARGET], carried, is_seen[TARGET] / (error + last.own))
    carried *= slope

    surprise = residual[TARGET] - carried
    usual = ratio((is_seen[TARGET] * last.own).sum(), is_seen[TARGET].sum())
    effect = _action_effects(surprise, is_seen[TARGET] / (error + last.own), usual)
    surprise -= effect
    counted = is_seen[TARGET] * (1 - (1 - free[TARGET]) * (1 - kept * trust))
    own = _own_variance(surprise * is_seen[TARGET], error, counted, likeness.unlike, rows)
    belief = is_seen[TARGET] * (inherited + own) / (error + own)
    return _Spreads(states, rows, own), Estimate(
        mean=level + deviation * jnp.stack([theirs, carried + effect + belief * surprise]),
        variance=scale[:, None] * jnp.stack([rows * (1 - trust), (inherited + own) * (1 - belief)]),
        weights=weights._replace(of_row=jnp.stack([slope * trust, belief])),
    )


def _levels(sample: Sample, precision: PerSite, spread: Scalar) -> tuple[Scalar, Weights]:
    """The variance among states' levels, by one step of Fisher's scoring, and their weights."""
    total = _per_state(precision)
    in_state, error = ratio(precision, total[:, None]), ratio(sample.scale, total)
    own, weight = _per_state(in_state * sample.means), (total > 0) / (spread + error)
    excess = (own - ratio(weight @ own, weight.sum())) ** 2 - error
    least = 0.01 * ratio(sample.scale @ (total > 0), (total > 0).sum()) + _TINY
    spread = jnp.maximum(ratio(weight**2 @ excess, (weight**2).sum()), least)
    weight = (total > 0) / (spread + error)
    return spread, Weights(in_state, ratio(weight, weight.sum()), spread * weight, in_state)


def _among_rows(
    residual: PerSite, noise: PerSite, free: PerSite, is_seen: Array, last: Scalar
) -> Scalar:
    """The variance among one state's rows, by the same step, from both sites."""
    weight = is_seen / (last + noise) ** 2
    prior = _PRIOR_ROWS / (_PRIOR_SPREAD + noise.max()) ** 2
    excess = (weight * (residual**2 - noise * free)).sum() + prior * _PRIOR_SPREAD
    return jnp.maximum(excess / ((weight * free).sum() + prior), _LEAST_SPREAD)


def _slope(residual: PerRow, carried: PerRow, precision: PerRow) -> Scalar:
    """How much of what transitions carry over the outcomes bear out. Rewards may not follow."""
    slopes, odds = _grid(_SLOPES)
    # Only contrasts within a state count, since both sites' means went into its level.
    carried -= ratio((precision * carried).sum(axis=1), precision.sum(axis=1))[:, None]
    moment, information = (precision * residual * carried).sum(), (precision * carried**2).sum()
    fit = slopes * moment - slopes**2 * information / 2
    return jax.nn.softmax(fit + odds) @ slopes


def _action_effects(residual: PerRow, precision: PerRow, unit: Scalar) -> Float[Array, " actions"]:
    """What each action does in all states alike. It is 0 unless the actions clearly differ."""
    total = precision.sum(axis=0) + _TINY
    mean, (multiples, odds) = (precision * residual).sum(axis=0) / total, _grid(_OF_ACTIONS)
    spread = unit * multiples[:, None]
    fit = -(jnp.log(spread + 1 / total) + mean**2 / (spread + 1 / total)).sum(axis=1) / 2
    return mean * (jax.nn.softmax(fit + odds) @ (spread / (spread + 1 / total)))


def _own_variance(
    surprise: PerRow, error: PerRow, counted: PerRow, unlike: PerRow, unit: Scalar
) -> PerRow:
    """The posterior mean, over the grid, of each target row's variance about what it inherits."""
    (first, first_odds), (second, second_odds) = _grid(_EVERYWHERE), _grid(_WHERE_UNLIKE)
    everywhere, where_unlike = (unit * each.ravel() for each in np.meshgrid(first, second))
    variance = error.ravel() + everywhere[:, None] + where_unlike[:, None] * unlike.ravel()
    fit = -(jnp.log(variance) @ counted.ravel() + (1 / variance) @ surprise.ravel() ** 2) / 2
    chance = jax.nn.softmax(fit + np.add.outer(second_odds, first_odds).ravel())
    return chance @ everywhere + chance @ where_unlike * unlike


def _grid(odds: dict) -> tuple[np.ndarray, np.ndarray]:
    return np.array(list(odds)), np.log(list(odds.values()))


def _per_state(per_row: PerSite) -> PerState:
    return per_row.sum(axis=0).sum(axis=1)
