"""Tell the user what was understood, so that a misreading shows before any fit."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.joining.vocabulary import Log
from cfpt.clinic.logs.outcomes.kinds import MOST_VALUES
from cfpt.clinic.reach import shortfalls, unfollowed
from cfpt.data import Counts, Episodes, Space
from cfpt.data.follow_up import End
from cfpt.data.plain import logged_mean
from cfpt.data.trajectories import BAD, GOOD, NEITHER, outcomes
from cfpt.envs.task import Task

_MOST_NAMED, _MOST_COLUMNS = 8, 30


def describe_log(log: Log, site: str, data: Episodes | Counts, task: Task) -> list[str]:
    space = task.cohorts.space
    states = f"{len(log.states):,} states"
    if space.readings:
        measured = sum(reading.levels is None for reading in space.readings)
        states = f"{measured} continuous and {len(space.readings) - measured} categorical readings"
    own = [label for label in space.action_labels if label in log.actions]
    sizes = f"  {states}, {len(own)} distinct actions ({listed(own, _MOST_NAMED)})"
    if log.steps is None or isinstance(data, Counts):
        opening = f"{site.title()}: {log.name}, a summary of {log.n_episodes:,} episodes"
        return [opening, *[sizes] * bool(log.states), *_uses(log, data)]
    columns = ", ".join(f"{role}={'+'.join(names)}" for role, names in log.steps.columns.items())
    findings = log.steps.findings
    ignored = [f"{count:,} {what}" for what, count in findings.ignored.items() if count]
    spells, longest = log.steps.spells, data.lengths.max()
    has_mean = not (spells.aim.is_timed or spells.is_pending)
    mean = f"mean return {spells.aim.shown(logged_mean(spells)):.4g}, " if has_mean else ""
    # The target's stand with the warnings about both logs.
    short = unfollowed(space, data) if site != "target" else ()
    shortfall = [" ".join(shortfalls(short, space, spells.aim))] if short else []
    return [
        f"{site.title()}: {log.name}",
        *(f"  {note}" for note in findings.notes),
        f"  columns: {columns}",
        *([f"  not used: {listed(log.steps.unused, _MOST_COLUMNS)}"] if log.steps.unused else []),
        f"  {len(data):,} episodes, {len(data.state):,} actions, {mean}"
        + (f"{data.lengths.min()} to {longest} steps long" if longest > 1 else "one step each"),
        sizes,
        *_gaps(data, space),
        *([] if data.site is None else [f"  {len(set(data.site)):,} sites, kept apart"]),
        *([] if data.cluster is None else [f"  {data.cluster.max() + 1:,} clusters"]),
        f"  outcomes: {_outcomes(data, task)}",
        f"  ignored: {', '.join(ignored) or 'nothing'}",
        *(f"  guessed: {guess}" for guess in findings.guesses),
        *(
            f"  Warning: {warning}"
            for warning in (*findings.warnings, *findings.cautions, *shortfall)
        ),
    ]


def _uses(summary: Log, counts: Episodes | Counts) -> Iterator[str]:
    if not summary.sites:
        yield (
            "  Warning: it holds no evidence on effects, so constant, rule and regression cannot "
            "use it. If an earlier release wrote it, have it exported again."
        )
    if not len(counts.state):
        yield "  tabular methods, such as pooled and cfpt, cannot use its counts here"
    elif summary.left_out:
        yield (
            f"  Warning: its counts leave out rare transitions, {summary.left_out:.0%} of all "
            "steps, so the tabular methods learn less from it than from its rows."
        )


def _outcomes(data: Episodes, task: Task) -> str:
    spells = data.followed(task.cohorts.space)
    aim, ends = spells.aim, np.bincount(spells.end, minlength=len(End))
    wanted = "low" if aim.lower_is_better else "high"
    if aim.is_timed:
        early = np.isfinite(spells.early.event_time).sum()
        return (
            f"{ends[End.EVENT] + early:,} events, {ends[End.LOST]:,} censored, "
            + f"{ends[End.FREE]:,} became free of it, " * bool(ends[End.FREE])
            + f"{ends[End.COMPLETED]:,} reached {aim.time_text(aim.until)} without one; a policy's "
            f"value is the {aim.in_words}, and it seeks a {wanted} one"
        )
    kinds = Counter(outcomes(data, task.cohorts.space, task.good_end, NEITHER).tolist())
    ended = f"{kinds[GOOD]:,} good ends, {kinds[BAD]:,} bad ends"
    is_measure = aim.measure == "last" or data.lengths.max() == 1
    if is_measure and len(np.unique(spells.returns[~spells.lost])) > MOST_VALUES:
        ended = f"{kinds[GOOD] + kinds[BAD]:,} ended"
    return f"{ended}, {kinds[NEITHER]:,} cut off; the policy seeks a {wanted} {aim.name} (env.goal)"


def _gaps(data: Episodes, space: Space) -> list[str]:
    if data.readings is None or not (shares := np.isnan(data.readings).mean(axis=0)).any():
        return []
    names = [reading.name for reading in space.readings or ()]
    worst = [f"{names[i]} {100 * shares[i]:.3g}%" for i in np.argsort(-shares) if shares[i]]
    return [f"  missing: {listed(worst, _MOST_NAMED)}"]


def describe_pair(sources: list[Log], target: Log, task: Task) -> list[str]:
    cohorts = task.cohorts
    space, steps = cohorts.space, cohorts.target
    has_states = space.readings is None or space.encoding is not None
    lines, warnings = [], []
    if cohorts.has_source and has_states:
        visits = cohorts.source_counts.pair_counts(space)
        states = (visits.sum(axis=1) > 0)[steps.state].mean()
        pairs = (visits > 0)[steps.state, steps.action].mean()
        lines.append(
            f"Overlap: the source has data for the state in {states:.1%} of target steps, and for "
            f"the state and action in {pairs:.1%}."
        )
        if pairs < 0.5 and not any(each.left_out for each in sources):
            warnings.append(
                "the logs overlap little. Check that they spell states and actions alike."
            )
    propensities = "estimated" if steps.propensity is None else "logged"
    lines.append(
        f"Horizon {space.horizon} step{'s' * (space.horizon > 1)}. "
        "An action with no data counts as reward "
        f"{cohorts.aim.shown(space.worst_reward):g}. Propensities are {propensities}."
    )
    if sources:
        warnings += [
            *_shared_episodes(task),
            *_other_scales(task),
            *(str(each) for each in cohorts.cautions if each.name == "new episodes"),
        ]
        if lone := sorted({a for each in sources for a in each.actions} ^ set(target.actions)):
            warnings.append(f"only one of the logs has the actions {listed(lone, _MOST_NAMED)}.")
    if space.readings is None and np.median(np.unique(steps.state, return_counts=True)[1]) <= 2:
        warnings.append(
            "most target states occur once or twice. Coarser states would give more support."
        )
    spells = steps.followed(space)
    if spells.lost.any() and not spells.aim.is_timed:
        cut = (spells.end == End.CUT).sum() * (spells.aim.measure == "sum")
        warnings += [
            f"{spells.lost.sum():,} target episodes have no outcome, and are read as lost."
        ] * (not cut)
        warnings += [
            f"{cut:,} target episodes are cut off before the horizon, and are read as lost. The "
            "mean return counts only their logged rewards. If they ended, add a terminal column or "
            "set env.ending=early."
        ] * bool(cut)
    if not spells.is_pending and (short := unfollowed(space, steps)):
        warnings.append(" ".join(shortfalls(short, space, spells.aim)))
    return lines + [f"Warning: {warning}" for warning in warnings]


def _shared_episodes(task: Task) -> Iterator[str]:
    cohorts = task.cohorts
    if cohorts.twins is not None:
        found, total = (cohorts.twins >= 0).sum(), len(cohorts.target)
        is_all = found == min(total, len(cohorts.twins))
        yield (
            f"{found:,} of the {total:,} target episodes appear in both logs. Whenever one is held "
            "out, so is its copy in the source."
            + " A short one under another id cannot be told from a chance match."
            * (not is_all)
        )


def _other_scales(task: Task) -> Iterator[str]:
    """Ranges that lie apart, though not so far that `check_sources` refuses them."""
    source, target = task.cohorts.source, task.cohorts.target
    if not isinstance(source, Episodes) or source.readings is None or target.readings is None:
        return
    for place, reading in enumerate(task.cohorts.space.readings or ()):
        both = [log.readings[:: len(log.state) // 5000 + 1, place] for log in (source, target)]  # type: ignore[index]
        both = [each[~np.isnan(each)] for each in both]
        if not all(map(len, both)):
            yield f"one of the logs has almost no {reading.name}."
        elif reading.levels is None and min(map(len, both)) >= 20:
            low, high = np.transpose([np.quantile(each, [0.05, 0.95]) for each in both])
            if low.max() > high.min():
                yield (
                    f"{reading.name} is mostly {low[0]:.3g} to {high[0]:.3g} in the source and "
                    f"{low[1]:.3g} to {high[1]:.3g} in the target, so they have few like patients."
                )
