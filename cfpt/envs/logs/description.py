"""Tell the user what was understood, so that a misreading shows before any fit."""

from collections import Counter

import numpy as np

from cfpt.data import Counts, Episodes
from cfpt.data.outcomes import BAD, GOOD, NEITHER, outcomes
from cfpt.envs.task import Task
from cfpt.logs.vocabulary import Log

_MOST_NAMED = 8


def describe_log(log: Log, site: str, data: Episodes | Counts, task: Task) -> list[str]:
    sizes = (
        f"{len(log.states):,} states, {len(log.actions)} distinct actions ({_some(log.actions)})"
    )
    if log.steps is None or isinstance(data, Counts):
        return [
            f"{site.title()}: {log.name}, a summary of {log.n_episodes:,} episodes",
            f"  {sizes}",
        ]
    ends = Counter(outcomes(data, task.cohorts.space, task.good_end, NEITHER).tolist())
    columns = ", ".join(f"{role}={'+'.join(names)}" for role, names in log.steps.columns.items())
    ignored = [f"{count:,} {what}" for what, count in log.steps.ignored.items() if count]
    return [
        f"{site.title()}: {log.name}",
        f"  columns: {columns}",
        f"  {len(data):,} episodes, {len(data.state):,} actions, mean return "
        f"{data.returns.mean():.4g}, {data.lengths.min()} to {data.lengths.max()} steps long",
        f"  {sizes}",
        f"  outcomes: {ends[GOOD]:,} good ends, {ends[BAD]:,} bad ends, {ends[NEITHER]:,} cut off",
        f"  ignored: {', '.join(ignored) or 'nothing'}",
        *(f"  Warning: {note}" for note in log.steps.notes),
    ]


def describe_pair(source: Log, target: Log, task: Task) -> list[str]:
    cohorts = task.cohorts
    space, steps = cohorts.space, cohorts.target
    visits = cohorts.source_counts.pair_counts(space)
    states, pairs = (
        (visits.sum(axis=1) > 0)[steps.state].mean(),
        (visits > 0)[steps.state, steps.action].mean(),
    )
    propensities = "estimated" if steps.propensity is None else "logged"
    lines = [
        f"Overlap: the source has data for the state in {states:.1%} of target steps, and for the "
        f"state and action in {pairs:.1%}.",
        f"Horizon {space.horizon} steps. An action with no data counts as reward "
        f"{space.worst_reward:g}. Propensities are {propensities}.",
    ]
    warnings = []
    if pairs < 0.5:
        warnings.append("the logs overlap little. Check that they spell states and actions alike.")
    if lone := sorted(set(source.actions) ^ set(target.actions)):
        warnings.append(f"only one of the logs has the actions {_some(lone)}.")
    levels = space.features.levels if space.features else (space.state_labels,)
    for labels in (space.action_labels, *levels):
        spellings = Counter(label.casefold() for label in labels)
        if twins := [label for label in labels if spellings[label.casefold()] > 1]:
            warnings.append(
                f"{_some(twins)} differ only in case, and are read as different labels."
            )
    if np.median(np.unique(steps.state, return_counts=True)[1]) <= 2:
        warnings.append(
            "most target states occur once or twice. Coarser states would give more support."
        )
    stops_early = (steps.lengths < space.horizon) & (
        outcomes(steps, space, task.good_end, NEITHER) == NEITHER
    )
    if stops_early.any():
        warnings.append(
            f"{stops_early.sum():,} target episodes are cut off before the horizon. The mean "
            "return and both WIS estimates count only their logged rewards."
        )
    return lines + [f"Warning: {warning}" for warning in warnings]


def _some(labels: list[str]) -> str:
    shown = (label if label.isprintable() else repr(label) for label in labels[:_MOST_NAMED])
    return ", ".join(shown) + (", ..." if len(labels) > _MOST_NAMED else "")
