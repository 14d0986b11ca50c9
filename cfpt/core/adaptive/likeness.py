"""How each row of the target's transitions relates to the source's.

A row is one of a few kinds, each a Dirichlet prior on its successors. The kinds' shares are those
of highest marginal likelihood (Kiefer and Wolfowitz 1956), so the logs set how much is borrowed.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from cfpt.core.adaptive.edges import Edges, PerRow, PerSite, Scalar, ratio
from cfpt.core.compiled.lookup import at
from cfpt.core.tables import sums_by
from cfpt.data import SOURCE, TARGET

# The first kind is the source's own row. The others keep a share of its blended row, and are sure
# of that to so many steps. They span the range from equal to unrelated.
_KEPT = np.array([1, 1, 1, 0.7, 0.35, 0])
_SURE = np.array([np.inf, np.inf, 10, 20, 8, 5])
_UNLIKE = (1 - _KEPT) ** 2 + _KEPT**2 * 3 / _SURE
# The strengths tried for a source row's prior, and for that prior's own.
_STRENGTHS = (0.1, 0.5, 2, 8, 32), (1, 10, 1000)
_PRIOR_STEPS = 5  # For each action's doing what the source's action of that name does.
_PRIOR_ROWS = 20  # For each action's having the shares of all actions.
_PRIOR_GONE = 0.02
_START = 0.02  # EM starts near equal sites, and stays there if the logs cannot tell.
_ITERATIONS = 40

PerOwn = Float[Array, "own actions"]


class Likeness(NamedTuple):
    """A target row is expected to be `same` of the source's, `blended` of a blend of the source's
    rows in that state, and otherwise its own."""

    same: PerRow
    blended: PerRow
    blend: Float[Array, "actions actions"]  # Which source actions each target action works like.
    unlike: PerRow  # The variance that the source leaves, where an unrelated row has 1.
    differs: PerRow  # The chance that the row is not the source's.
    gone: Float[Array, " states"]  # The chance that a state of the source does not occur here.

    def carried(self, per_row: PerRow) -> PerRow:
        """What a deviation in each source row implies for the target's."""
        return self.same * per_row + self.blended * (per_row @ self.blend.T)


def likeness_of(edges: Edges, visits: PerSite) -> Likeness:
    n_actions, count = visits.shape[2], jnp.asarray(edges.own_times)
    row = at(edges.row, edges.own_edge)
    common = at(edges.common, at(edges.successor, edges.own_edge))
    action, theirs = row % n_actions, at(visits[SOURCE], row // n_actions)
    strength, weaker = _strengths(edges, visits)
    seen = jnp.asarray(edges.in_source)
    others = [each.sum(axis=1, keepdims=True) - each for each in (seen, theirs)]
    prior = (others[0] + weaker * common[:, None]) / (others[1] + weaker)
    chances = (seen + strength * prior) / (theirs + strength)

    taken = jax.nn.one_hot(action, n_actions, dtype=float)
    blend = _blend(chances, common, taken, count)
    sure = visits[SOURCE] + strength
    doubt = _KEPT[1:, None] ** 2 * ((1 / sure) @ (blend**2).T).ravel() + 1 / _SURE[1:, None]
    blended = (at(blend, action) * chances).sum(axis=1)
    means = _KEPT[1:, None] * blended + (1 - _KEPT[1:, None]) * common
    priors = (
        jnp.vstack([(taken * chances).sum(axis=1), means]),
        jnp.vstack([sure.ravel(), 1 / doubt]),
    )
    totals = visits[TARGET].ravel()
    fits = jax.lax.map(lambda prior: _marginal_likelihood(row, count, totals, *prior), priors)
    kinds = _kinds(fits.reshape(-1, *sure.shape), visits[TARGET] > 0)

    kept, unlike = (jnp.tensordot(each, kinds, 1) for each in (_KEPT, _UNLIKE))
    has_source, gone = visits[SOURCE].any(), _gone(edges, visits, kept, blend, sure)
    into_gone = ratio(edges.by_row(edges.times * at(gone, edges.successor)), visits)[SOURCE]
    return Likeness(
        same=has_source * kinds[0],
        blended=has_source * (kept - kinds[0]),
        blend=blend,
        unlike=jnp.where(has_source, unlike, 1),
        differs=1 - (kinds[0] + kinds[1] * jnp.diag(blend)) * (1 - into_gone),
        gone=gone,
    )


def _strengths(edges: Edges, visits: PerSite) -> Float[Array, " 2"]:
    """A source row is smoothed toward its state's other actions, and those toward all rows. The
    strengths are those that best predict each step from the rest."""
    count, total = jnp.asarray(edges.times), edges.of_row(visits)
    in_state = at(visits[SOURCE].sum(axis=1), jnp.asarray(edges.row) // visits.shape[2])
    elsewhere, common = edges.in_state - count, at(edges.common, edges.successor)
    counts = (edges.site == SOURCE) & (count > 0)

    def fit(strengths: Array) -> Scalar:
        strength, weaker = strengths
        prior = (elsewhere + weaker * common) / (in_state - total + weaker)
        chance = (jnp.maximum(count.round() - 1, 0) + strength * prior) / (
            jnp.maximum(total - 1, 0) + strength
        )
        return (count * jnp.log(jnp.where(counts, chance, 1))).sum()

    grid = jnp.array(list(product(*_STRENGTHS)))
    return grid[jax.lax.map(fit, grid).argmax()]


def _blend(
    chances: PerOwn, common: Float[Array, " own"], taken: PerOwn, count: Float[Array, " own"]
) -> Float[Array, "actions actions"]:
    """By EM. It finds a treatment that is often missed, or that the sites name differently."""
    n_actions = taken.shape[1]
    parts, own = (
        jnp.column_stack([chances, common]),
        _PRIOR_STEPS * jnp.eye(n_actions, n_actions + 1),
    )

    def step(_: Array, shares: Array) -> Array:
        weight = count / ((taken @ shares) * parts).sum(axis=1)
        totals = own + shares * (taken.T @ (weight[:, None] * parts))
        return totals / totals.sum(axis=1, keepdims=True)

    shares = jax.lax.fori_loop(0, _ITERATIONS // 2, step, own + _START)[:, :-1]
    return shares / shares.sum(axis=1, keepdims=True)


def _marginal_likelihood(
    row: Array, count: Array, total: Array, mean: Array, strength: Array
) -> Float[Array, " rows"]:
    """The log chance of each row's steps, under a Dirichlet prior."""
    prior = jnp.concatenate([at(strength, row) * mean, strength])
    terms = gammaln(prior + jnp.concatenate([count, total])) - gammaln(prior)
    return sums_by(row, terms[: len(row)], len(total)) - terms[len(row) :]


def _kinds(fits: Array, is_seen: Array) -> Float[Array, "kinds states actions"]:
    """Each row's chance of each kind, by EM. An action's shares lean on those of all actions."""
    likelihood = jax.nn.softmax(fits, axis=0)

    def posterior(shares: Array) -> Array:
        joint = shares[:, None] * likelihood
        return joint / joint.sum(axis=0)

    def step(_: Array, shares: Array) -> Array:
        rows = (posterior(shares) * is_seen).sum(axis=1)
        overall = rows.sum(axis=1, keepdims=True) + 1 / len(rows)
        rows += _PRIOR_ROWS * overall / overall.sum()
        return rows / rows.sum(axis=0)

    start = jnp.full_like(fits[:, 0], _START).at[0].set(1)
    return posterior(jax.lax.fori_loop(0, _ITERATIONS, step, start))


def _gone(
    edges: Edges, visits: PerSite, kept: PerRow, blend: Array, sure: PerRow
) -> Float[Array, " states"]:
    """A state that the target should often have reached, and never did, is probably not there."""
    size, own = len(sure), visits[TARGET]
    borrowed = own @ blend / sure * ratio((kept * own).sum(), own.sum())
    due = jnp.asarray(edges.times) * edges.of_row(jnp.stack([borrowed, jnp.zeros_like(own)]))
    expected = sums_by(edges.successor, due, size)
    is_reached = sums_by(edges.successor, jnp.asarray(edges.times) * edges.site, size) > 0

    def chances(share: Array) -> Array:
        return ~is_reached * share / (share + (1 - share) * jnp.exp(-expected))

    def step(_: Array, share: Array) -> Array:
        return ((chances(share) * (expected > 0)).sum() + _PRIOR_GONE) / ((expected > 0).sum() + 1)

    return chances(jax.lax.fori_loop(0, _ITERATIONS, step, jnp.asarray(_PRIOR_GONE)))
