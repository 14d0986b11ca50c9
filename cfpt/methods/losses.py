"""Logs in which plain counts of transitions allow for the patients who were lost."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from cfpt.data import UNKNOWN, Cohorts, Episodes, Space
from cfpt.data.episodes import PerStep
from cfpt.names import find


def loss_weights(space: Space, log: Episodes, seed: int) -> PerStep:
    """How many patients each step stands for: itself, and those like it who were lost there."""
    if len(log) and log.followed(space).lost.any():
        return find("weights_for_loss")(space, log, seed)
    return np.ones(len(log.state))


def hides_transitions(space: Space, log: Episodes) -> bool:
    """If a loss hides some, those that show are too often an early end."""
    if not len(log):
        return False
    return bool((log.followed(space).lost & (log.next_state[log.last_steps] == UNKNOWN)).any())


def copies_of(log: Episodes, weight: PerStep) -> Int[np.ndarray, " steps"]:
    """Systematic resampling (Kitagawa 1996): each kind of transition keeps its total weight, to
    within one step."""
    order = np.lexsort((log.reward, log.next_state, log.action, log.state))
    copies = np.empty(len(order), int)
    copies[order] = np.diff(np.floor(weight[order].cumsum() + 0.5), prepend=0)
    return copies


def made_good(log: Episodes, weight: PerStep) -> Episodes:
    """The log's own episodes come first. Then each further copy of a step is an episode."""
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
        if isinstance(log, Episodes) and hides_transitions(raw.space, log):
            changed[site] = made_good(getattr(seen, site), loss_weights(raw.space, log, raw.seed))
    return replace(seen, twins=None, **changed) if changed else None
