"""What the clinicians' usual actions say about the best one.

In each state, a site's habit is the target's best action, the source's best, or neither. How often
it is each is learned from all states, so habits count only as far as outcomes bear them out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfpt.core.adaptive.edges import PerRow, PerSite, ratio
from cfpt.data import SOURCE, TARGET

_PRIOR_STATES = 0.05
_ITERATIONS = 40


def heeded(values: PerSite, variance: PerSite, visits: PerSite, barred: Array) -> PerSite:
    """How far the habits move the posterior mean of each site's action values."""
    is_seen = visits.any(axis=2)
    habits, is_known = jax.vmap(_habits)(visits), is_seen.any(axis=0)
    popular = (habits * is_seen[..., None]).sum(axis=(0, 1)) + 1
    popular /= popular.sum()
    source, target = habits / (habits @ popular)[..., None]

    # Gumbel errors of the state's mean variance give the chance of being the best in closed form.
    variance = variance.mean(axis=2, keepdims=True)
    slope = np.pi / jnp.sqrt(6 * variance)
    best = jax.nn.softmax(jnp.where(barred, -jnp.inf, slope * values), axis=2) + 1e-12
    # A habit must be right about its own state: naming a popular action proves nothing.
    tilt = popular / (is_known @ best + 1e-12)[:, None]
    tilt /= (best * tilt).sum(axis=2, keepdims=True)

    # In each kind of state, the odds of the logged habits if an action is the source's best, and
    # if it is the target's.
    (theirs, ours), no = tilt, jnp.ones_like(source)
    kinds = [
        (no, ours * source * target),  # Both have the target's best.
        (no, ours * target),
        (theirs * source, ours * target),  # Each has its own.
        (no, ours * source),
        (theirs * source, no),
        (theirs * source * target, no),  # Both have the source's best.
        (no, no * ((source * target) @ popular)[:, None]),  # They share a mistake.
        (no, no),
    ]
    odds = jnp.array(kinds)
    means = (odds * best).sum(axis=3, keepdims=True)
    likelihood = means.prod(axis=1)[..., 0]

    def step(_: Array, shares: Array) -> Array:
        joint = shares[:, None] * likelihood
        states = (joint / joint.sum(axis=0)) @ is_known + _PRIOR_STATES
        return states / states.sum()

    shares = jax.lax.fori_loop(0, _ITERATIONS, step, jnp.ones(len(odds)))
    after = best * jnp.tensordot(shares, odds * means[:, ::-1], 1)
    after /= after.sum(axis=2, keepdims=True)
    # Tweedie's formula: a normal mean moves by its variance times the log likelihood's slope.
    return variance * slope * (after - best)


def _habits(visits: PerRow) -> PerRow:
    """The chance that each action is the state's habit. How often habits are kept is by EM."""
    chance = 1 / visits.shape[1]

    def step(_: Array, log_odds: Array) -> Array:
        kept = ((jax.nn.softmax(log_odds * visits) * visits).sum() + chance) / (visits.sum() + 1)
        return jnp.maximum(jnp.log(kept * (1 / chance - 1) / (1 - kept + 1e-12) + 1e-12), 0)

    return jax.nn.softmax(jax.lax.fori_loop(0, _ITERATIONS // 4, step, jnp.asarray(2.0)) * visits)


def for_all_patients(values: PerRow, visits: PerSite) -> PerRow:
    """The values, if clinicians chose by something that the log does not show.

    An action that they chose on purpose then did well for the patients whom they chose it for. For
    the target's other patients in that state, it is credited with no more than the average action.
    """

    def on_purpose(counts: Array) -> Array:
        by_chance = jnp.sort(counts, axis=-1)[..., (counts.shape[-1] - 1) // 2, None]
        return jnp.maximum(counts - by_chance, 0)

    chosen, pooled = on_purpose(visits), visits.sum(axis=0)
    # The source's choices count as one patient, for states that the target seldom saw.
    patients = chosen[TARGET] + ratio(chosen[SOURCE], chosen[SOURCE].sum(axis=1, keepdims=True))
    others = 1 - ratio(patients, patients.sum(axis=1, keepdims=True))
    lead = jnp.maximum(values - values.mean(axis=1, keepdims=True), 0)
    return values - others * ratio(on_purpose(pooled), pooled) * lead
