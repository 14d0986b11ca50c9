"""Logs in which plain counts of transitions allow for the patients who were lost."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.regressors.record import record_of
from cfpt.data import UNKNOWN, Cohorts, Episodes, Space


def loss_weights(space: Space, log: Episodes, seed: int) -> Float[np.ndarray, " steps"] | None:
    """None unless a loss hides a transition. Those that show are then too often an early end."""
    if not len(log):
        return None
    is_hidden = log.followed(space).lost & (log.next_state[log.last_steps] == UNKNOWN)
    return record_of(space, log, seed).completed.observed if is_hidden.any() else None


def copies_of(log: Episodes, weight: Float[np.ndarray, " steps"]) -> Int[np.ndarray, " steps"]:
    """Systematic resampling (Kitagawa 1996): each kind of transition keeps its total weight, to
    within one step."""
    order = np.lexsort((log.reward, log.next_state, log.action, log.state))
    copies = np.empty(len(order), int)
    copies[order] = np.diff(np.floor(weight[order].cumsum() + 0.5), prepend=0)
    return copies


def made_good(log: Episodes, weight: Float[np.ndarray, " steps"] | None) -> Episodes:
    """The log's own episodes come first. Then each further copy of a step is an episode."""
    if weight is None:
        return log
    next_state = np.where(weight > 0, log.next_state, UNKNOWN)
    is_known = next_state != UNKNOWN
    further = np.maximum(copies_of(log, weight) - 1, 0) * is_known
    steps = np.append(np.arange(len(weight)), np.repeat(np.arange(len(weight)), further))
    bounds = np.append(log.bounds, len(weight) + 1 + np.arange(further.sum()))
    return Episodes(
        log.state[steps], log.action[steps], log.reward[steps], next_state[steps], bounds
    )


def with_losses_made_good(raw: Cohorts, seen: Cohorts) -> Cohorts | None:
    """None if nothing needs it. `seen` is `raw` in discrete states, and who was lost is modelled on
    all that was recorded."""
    changed: dict[str, Any] = {}
    for site in ("source", "target"):
        log = getattr(raw, site)
        weight = loss_weights(raw.space, log, raw.seed) if isinstance(log, Episodes) else None
        if weight is not None:
            changed[site] = made_good(getattr(seen, site), weight)
    return replace(seen, twins=None, **changed) if changed else None
