"""Facts for the report on a pair of logs: how hospitals differ, and where a policy departs."""

from typing import Any

import numpy as np
from jaxtyping import Int

from cfpt.data import Cohorts, Episodes, Space
from cfpt.policies.base import Policy
from cfpt.policies.tabular import frequencies

_MOST_ROWS = 12
_THIN = 20  # Logged steps.


def hospital_differences(cohorts: Cohorts) -> list[dict[str, str]]:
    """Sizes and returns, then the admissions and actions that differ most."""
    source, target, space = cohorts.source, cohorts.target, cohorts.space
    if not isinstance(source, Episodes) or not cohorts.has_source:
        return []
    logs = source, target
    rows = [
        ("Episodes", *(f"{len(log):,}" for log in logs)),
        ("Steps per episode", *(f"{log.lengths.mean():.1f}" for log in logs)),
        ("Mean logged return", *(f"{log.returns.mean():+.3f}" for log in logs)),
    ]
    gaps = [_widest_gap("Steps with action", space.action_labels, source.action, target.action)]
    if space.readings and source.readings is not None and target.readings is not None:
        first = source.readings[source.bounds[:-1]], target.readings[target.bounds[:-1]]
        for column, reading in enumerate(space.readings):
            theirs, ours = (table[~np.isnan(table[:, column]), column] for table in first)
            if len(theirs) and len(ours) and reading.levels:
                name = f"Admitted with {reading.name}"
                gaps.append(_widest_gap(name, reading.levels, theirs.astype(int), ours.astype(int)))
            elif len(theirs) and len(ours):
                gaps.append(_measured_gap(f"Median {reading.name} on admission", theirs, ours))
    elif features := space.features:
        for name, levels, values in zip(
            features.names, features.levels, features.values.T, strict=True
        ):
            admitted = (values[log.first_states] for log in logs)
            gaps.append(_widest_gap(f"Admitted with {name}", levels, *admitted))
    else:
        admitted = (log.first_states for log in logs)
        gaps.append(_widest_gap("Admitted in state", space.state_labels, *admitted))
    rows += [row for gap, row in sorted(gaps, reverse=True)[: _MOST_ROWS - len(rows)] if gap > 0]
    return [dict(zip(("", "Source", "Target"), row, strict=True)) for row in rows]


Gap = tuple[float, tuple[str, str, str]]


def _widest_gap(name: str, levels: tuple[str, ...], *sides: Int[np.ndarray, " _"]) -> Gap:
    theirs, ours = (np.bincount(side, minlength=len(levels)) / len(side) for side in sides)
    level = np.abs(ours - theirs).argmax()
    row = f"{name} {levels[level]}", f"{theirs[level]:.0%}", f"{ours[level]:.0%}"
    return abs(ours[level] - theirs[level]), row


def _measured_gap(name: str, theirs: np.ndarray, ours: np.ndarray) -> Gap:
    middle = np.median(np.append(theirs, ours))
    gap = abs(np.mean(theirs <= middle) - np.mean(ours <= middle))
    return float(gap), (name, f"{np.median(theirs):.4g}", f"{np.median(ours):.4g}")


def departures(policy: Policy, cohorts: Cohorts) -> dict[str, Any]:
    """Where the policy would not take the clinicians' usual action, and the data behind that."""
    space, target = cohorts.space, cohorts.target
    along, logged = policy.along(target), target.action_counts(space)
    usual = frequencies(logged)
    advised = np.zeros(logged.shape)
    np.add.at(advised, target.state, along)
    in_source = cohorts.source_counts.pair_counts(space)
    # A policy that mixes its actions departs only by what it adds to the clinicians' own shares.
    departing = np.where(
        logged == logged.max(axis=1, keepdims=True), 0, np.maximum(advised - logged, 0)
    )
    departing[departing < 0.5] = 0
    largest = np.argsort(-departing, axis=None, kind="stable")[:_MOST_ROWS]
    states = [
        {
            "State": _state_name(space, state),
            "Steps": f"{logged[state].sum():,}",
            "Clinicians' usual action": f"{space.action_labels[usual[state].argmax()]} "
            f"({usual[state].max():.0%})",
            "The policy departs to": f"{space.action_labels[action]} "
            f"({advised[state, action] / logged[state].sum():.0%})",
            "Its steps in the target": f"{logged[state, action]:,}",
            **({"In the source": f"{in_source[state, action]:,}"} if cohorts.has_source else {}),
        }
        for state, action in zip(*np.unravel_index(largest, logged.shape), strict=True)
        if departing[state, action]
    ]
    return {
        "share": float(departing.sum() / logged.sum()),
        "thin_share": float(departing[logged + in_source < _THIN].sum() / max(departing.sum(), 1)),
        "thin": _THIN,
        "states": states,
        "actions": list(space.action_labels),
        "clinicians": (logged.sum(axis=0) / logged.sum()).tolist(),
        "policy": along.mean(axis=0).tolist(),
    }


def _state_name(space: Space, state: int) -> str:
    if (features := space.features) is None:
        return space.state_labels[state]
    columns = zip(features.names, features.levels, features.values[state], strict=True)
    return ", ".join(f"{name} {levels[value]}" for name, levels, value in columns)
