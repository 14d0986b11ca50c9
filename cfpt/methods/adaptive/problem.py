"""From cohorts to the weighted transitions that `adaptive` plans on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfpt.core.adaptive.edges import Edges, Steps, edges_of
from cfpt.core.adaptive.likeness import likeness_of
from cfpt.core.compiled.batching import run_batched
from cfpt.data import TARGET, UNKNOWN, Cohorts, Counts, Episodes, Space
from cfpt.data.splits import own_source
from cfpt.methods.losses import loss_weights

_CLEAR = 3  # Standard errors.
_LEAST_LIKENESS = 0.05  # If no site is like the target, they all count alike.


class Problem(NamedTuple):
    edges: Edges  # With one more state than the space, for an end that the log does not show.
    scale: float  # The edges' rewards are divided by it.
    cut: float  # The share of steps after which the horizon ends an episode that could go on.
    saw_more: bool
    is_partial: bool  # A summary that omits rare transitions makes like sites look different.
    site_weights: dict[str, float]


def problem_of(cohorts: Cohorts, use_source: bool) -> Problem:
    space, log, size = cohorts.space, cohorts.target, cohorts.space.n_states + 1
    target = _steps(log, cohorts).merged(size)
    is_live, weights = np.append(~space.terminal, False), dict[str, float]()
    if isinstance(cohorts.source, Counts) and use_source:
        source = _summarised(cohorts.source, target, is_live, space)
    else:
        theirs = cohorts.derive(own_source) if use_source else Episodes.none()
        source = _steps(theirs, cohorts)
        if theirs.site is not None and len(set(theirs.site)) > 1:
            source, weights = _by_likeness(source, theirs, target, is_live, space)
    source = source.merged(size)

    # A state that only the horizon's last steps reach is an end by another name.
    stopped = log.next_state[log.last_steps[log.lengths == space.horizon]]
    state, action = np.divmod(np.append(source.row, target.row), space.n_actions)
    is_live[stopped] &= np.isin(stopped, state)
    edges, scale = rescaled(edges_of(source, target, is_live, _barred(space, action)))
    return Problem(
        edges,
        scale=scale,
        cut=is_live[stopped].sum() / len(log.state),
        saw_more=not cohorts.randomised and _saw_more(log, space),
        is_partial=isinstance(cohorts.source, Counts) and bool((source.times > 1).all()),
        site_weights=weights,
    )


def rescaled(edges: Edges) -> tuple[Edges, float]:
    """With rewards in units of the largest, and that unit."""
    scale = float(np.abs(edges.reward).max()) or 1.0
    return edges._replace(reward=edges.reward / scale, scatter=edges.scatter / scale**2), scale


def _barred(space: Space, logged: Int[np.ndarray, " edges"]) -> Bool[np.ndarray, "states actions"]:
    """Every ban, also one found in the log, and any action that nobody took anywhere."""
    is_open = ~space.barred
    if not space.readings:
        allowed = space.allowed(space.rows(np.arange(space.n_states)))
        is_open = np.where(allowed.any(axis=1, keepdims=True), allowed, is_open)
    is_tried = is_open & np.isin(np.arange(space.n_actions), logged)
    is_open = np.where(is_tried.any(axis=1, keepdims=True), is_tried, is_open)
    return np.pad(~is_open, [(0, 1), (0, 0)])


def _steps(log: Episodes, cohorts: Cohorts) -> Steps:
    """A patient who stayed also stands for like patients who were lost at that step."""
    space = cohorts.space
    successor = np.where(log.next_state == UNKNOWN, space.n_states, log.next_state)
    row = log.state.astype(np.int64) * space.n_actions + log.action
    weight = loss_weights(space, log, cohorts.seed)
    # Unequal weights make a row's steps worth fewer (Kish 1965), and never more.
    squares = np.maximum(np.bincount(row, weight**2), 1e-12)
    count = weight * np.bincount(row, weight)[row] / squares[row]
    return Steps(row, successor, count, log.reward.astype(float), np.zeros(len(row)))


def _summarised(
    counts: Counts, target: Steps, is_live: Bool[np.ndarray, " states"], space: Space
) -> Steps:
    """A summary does not say how rewards vary within a transition, so the target's stand in."""
    kind = is_live[target.successor].astype(int)
    freedom = np.bincount(kind, np.maximum(target.times - 1, 0), 2)
    variance = np.bincount(kind, target.scatter, 2) / np.maximum(freedom, 1)
    scatter = (counts.count - 1) * variance[is_live[counts.next_state].astype(int)]
    row, reward = counts.state * space.n_actions + counts.action, counts.reward_sum / counts.count
    return Steps(row, counts.next_state, counts.count.astype(float), reward, scatter)


def _by_likeness(
    steps: Steps, log: Episodes, target: Steps, is_live: Bool[np.ndarray, " states"], space: Space
) -> tuple[Steps, dict[str, float]]:
    """Each site's steps count by how well it foretells the target's, beside the best site."""
    names, site = np.unique_inverse(np.asarray(log.site, str))
    site, shares, barred = site[log.episode], [], np.zeros((len(is_live), space.n_actions), bool)
    for place in range(len(names)):
        own = Steps(*(column[site == place] for column in steps)).merged(len(is_live))
        shares += run_batched(_share_alike, [edges_of(own, target, is_live, barred)], [()])
    weights = np.maximum(shares, _LEAST_LIKENESS) ** 2
    weights /= weights.max()
    named = dict(zip(names.tolist(), weights.tolist(), strict=True))
    return steps._replace(times=steps.times * weights[site]), named


def _share_alike(edges: Edges, _: Float[Array, " 0"]) -> Float[Array, ""]:
    visits = edges.by_row(jnp.asarray(edges.times))
    likeness = likeness_of(edges, visits)
    alike = likeness.same + likeness.blended * jnp.diag(likeness.blend)
    return (alike * visits[TARGET]).sum() / jnp.maximum(visits[TARGET].sum(), 1)


def _saw_more(log: Episodes, space: Space) -> bool:
    """Whether a patient who gets an unusual action tends to get another one next."""
    counts = log.action_counts(space)
    is_usual = log.action == counts.argmax(axis=1)[log.state]
    surprise = is_usual - (counts.max(axis=1) / np.maximum(counts.sum(axis=1), 1))[log.state]
    sums = np.bincount(log.episode, surprise * np.roll(surprise, 1) * (log.time > 0))
    return bool(sums.sum() > _CLEAR * np.linalg.norm(sums))
