"""Actions that some patients must not get: the user's, and those that a group never got."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cfpt.clinic.policies.guideline import (
    group_of,
    guideline_table,
    in_words,
    logged_action,
    roles,
    unguarded,
)
from cfpt.clinic.policies.rules import Row, RulePolicy
from cfpt.data import Counts, Episodes, Space
from cfpt.data.conditions import Ban, Condition, Group, both, members, rewritten, roundest
from cfpt.data.encodings import Rows
from cfpt.data.sites import SiteSummary
from cfpt.data.splits import units_of
from cfpt.errors import InputError

_CHANCE = 1e-3  # Of finding any group in a log that has none.
_MOST_LEVELS, _MOST_STEPS, _MOST_PER_ACTION, _MOST_PAIRED = 20, 200_000, 8, 200  # Budgets of time.
_FEWEST_TO_FIND = 100  # Steps with an action. With fewer, only a large group could be found.
_NOTES = ("note", "notes", "reason", "comment", "why")


def with_bans(
    space: Space,
    log: Episodes,
    table: pd.DataFrame | None,
    name: str,
    source: Episodes | Counts | None = None,
    summaries: Sequence[SiteSummary] = (),
) -> Space:
    rows = space.rows_of(log)
    given = () if table is None else tuple(_given(unguarded(table), space, name))
    usual = tuple(np.bincount(log.action, minlength=space.n_actions).tolist())
    if (stuck := ~replace(space, bans=given).allowed(rows).any(axis=1)).any():
        raise InputError(
            f"{name} forbids every action at {stuck.sum():,} logged steps, counting a missing "
            "reading as inside a ban. Leave every patient an action."
        )
    bans = (*given, *_found(space, log, rows, given))
    if isinstance(source, Episodes) and len(source):
        bans += tuple(_found_elsewhere(space, log, source, bans))
    logs = [log, source] if isinstance(source, Episodes) and len(source) else [log]
    bans += tuple(_summarised(space, logs, summaries, bans))
    return replace(space, bans=bans, usual=usual) if bans else space


def found_bans(space: Space, log: Episodes) -> Iterator[Ban]:
    return _found(space, log, space.rows_of(log), ())


def described(space: Space, log: Episodes) -> list[str]:
    rows, lines = space.rows_of(log), []
    for ban in space.bans:
        inside, action = members(ban.group, rows), space.action_labels[ban.action]
        who = f"where {in_words(ban.group, space)}" if ban.group else "for everyone"
        broken = (log.action[inside] == ban.action).sum()
        steps = f"{inside.sum():,} step{'s' * int(inside.sum() != 1)}"
        lines.append(
            f"{action} is never given {who} ({steps} in the target), so it is never advised there."
            if ban.is_found
            else f"{action} is forbidden {who}. {broken:,} of {inside.sum():,} such logged steps "
            "break that, and are kept."
        )
    return lines


def _given(table: pd.DataFrame, space: Space, name: str) -> Iterator[Ban]:
    """A ban that is silently dropped is dangerous, so whatever is not understood is refused."""
    table = table[[column for column in table if column.casefold() not in _NOTES]]
    conditions, given = roles(list(table), space, name)
    if unknown := [column for column in table if column not in (*conditions.values(), *given)]:
        known = ", ".join(column.name for column in space.columns)
        raise InputError(f"{name} has the column {unknown[0]}, and the state has only {known}.")
    for number, row in enumerate(table.to_dict("records"), start=2):
        where = f"{name}, row {number}"
        group = group_of({place: row[column] for place, column in conditions.items()}, space, where)
        for each in group:
            if each.levels == () and not each.gaps:
                column = space.columns[each.column]
                raise InputError(
                    f"{where}: no logged {column.name} fits it. Delete the row, or use "
                    f"{', '.join(column.levels or ())}."
                )
        actions = _actions({column: row[column] for column in given}, space, where)
        if len(actions) == space.n_actions:
            raise InputError(f"{where} forbids every action. Name those that must not be given.")
        yield from (Ban(tuple(replace(c, gaps=True) for c in group), action) for action in actions)


def _actions(cells: dict[str, str], space: Space, where: str) -> list[int]:
    if all(cell.casefold() in ("", "*", "any") for cell in cells.values()):
        return list(range(space.n_actions))
    if len(cells) > 1 or (cell := next(iter(cells.values()))) in space.action_labels:
        return [logged_action(cells, space, where)]
    return sorted({logged_action({"action": part}, space, where) for part in cell.split(" or ")})


def _found(space: Space, log: Episodes, rows: Rows, given: tuple[Ban, ...]) -> Iterator[Ban]:
    """Groups of one or two conditions that would surely have got an action, had they been treated
    like the rest. Patients, or clusters, are what is counted."""
    some = slice(None, None, len(rows) // _MOST_STEPS + 1)
    unit = units_of(log)[log.episode]
    for action in np.unique(log.action).tolist():
        got, left = log.action == action, np.ones(len(rows), bool)
        for ban in given:
            left &= ~members(ban.group, rows) | (ban.action != action)
        groups = list(_without(space, rows, got, some))
        for _ in range(_MOST_PER_ACTION):
            sizes = [members(group, rows[some])[left[some]].sum() for group in groups]
            if not any(sizes):
                break
            group = groups[int(np.argmax(sizes))]
            inside = members(group, rows) & left
            wider = [left & members(tuple(c for c in group if c != each), rows) for each in group]
            rate = min(got[each].mean() for each in wider)
            tests = space.n_actions * (2 * len(space.columns)) ** len(group)
            groups.remove(group)
            if (1 - rate) ** len(np.unique(unit[inside])) > _CHANCE / tests:
                continue
            left &= ~inside
            yield Ban(group, action, is_found=True)


def _found_elsewhere(
    space: Space, log: Episodes, source: Episodes, known: tuple[Ban, ...]
) -> Iterator[Ban]:
    """A target that hardly gave an action cannot show who must not get it, and the source can."""
    is_rare = _rare_in(log, space)
    if is_rare[source.action].any():
        for ban in _found(space, source, space.rows_of(source), known):
            if is_rare[ban.action] and not _breaks(log, ban, space):
                yield ban


def _summarised(
    space: Space, logs: list[Episodes], summaries: Sequence[SiteSummary], known: tuple[Ban, ...]
) -> Iterator[Ban]:
    """The same for sites that shared a summary. Their bans hold unless a row breaks them, or a site
    at least as large gave the action to every group."""
    is_rare = _rare_in(logs[0], space)
    wording, seen = (space.columns, space.action_labels), set(known)
    own = [rewritten(site.bans, (site.readings, site.actions), wording) for site in summaries]
    for site, bans in zip(summaries, own, strict=True):
        for ban in bans:
            is_broken = any(_breaks(log, ban, space) for log in logs)
            is_outweighed = any(
                other.evidence.patients >= site.evidence.patients
                and space.action_labels[ban.action] in other.actions
                and all(each.action != ban.action for each in theirs)
                for other, theirs in zip(summaries, own, strict=True)
            )
            if is_rare[ban.action] and not (is_broken or is_outweighed or ban in seen):
                seen.add(ban)
                yield ban


def _rare_in(log: Episodes, space: Space) -> Bool[np.ndarray, " actions"]:
    return np.bincount(log.action, minlength=space.n_actions) < _FEWEST_TO_FIND


def _breaks(log: Episodes, ban: Ban, space: Space) -> bool:
    return ban.action in log.action[members(ban.group, space.rows_of(log))]


def _without(
    space: Space, rows: Rows, got: Bool[np.ndarray, " steps"], some: slice
) -> Iterator[Group]:
    """Groups in which nobody got it. A gap is inside, unless somebody with that gap got it."""
    levels, given = list[Condition](), rows[got]
    for place, column in enumerate(space.columns):
        own, values = given[:, place], rows[:, place]
        gaps = not np.isnan(own).any() and bool(np.isnan(values).any())
        if column.levels is None and len(own := own[~np.isnan(own)]):
            if len(below := values[values < own.min()]):
                yield (Condition(place, high=roundest(below.max(), own.min()), gaps=gaps),)
            if len(above := values[values > own.max()]):
                yield (Condition(place, low=roundest(own.max(), above.min()), gaps=gaps),)
        elif column.levels and len(logged := np.unique(values[values >= 0])) <= _MOST_LEVELS:
            if never := tuple(np.setdiff1d(logged, own).astype(int).tolist()):
                yield (Condition(place, never, gaps=gaps),)
            levels += [Condition(place, (int(level),)) for level in np.intersect1d(logged, own)]
    if levels := levels[:_MOST_PAIRED]:
        flags = (np.array([c.holds(part) for c in levels], "f4") for part in (rows[some], given))
        present, treated = (each @ each.T for each in flags)
        sizes = np.triu(present * (treated == 0))
        for flat in np.argsort(-sizes, axis=None)[: min(np.count_nonzero(sizes), _MOST_LEVELS)]:
            first, second = np.unravel_index(flat, sizes.shape)
            yield both((levels[first],), (levels[second],)) or ()


def carried_over(space: Space, own: Space) -> Space:
    """A saved policy's `own` space, with the user's bans from the log that it was scored on."""
    bans = [ban for ban in space.bans if not ban.is_found]
    bans = [ban for ban in bans if space.action_labels[ban.action] in own.action_labels]
    if not bans:
        return own
    rules = RulePolicy(space, tuple(Row(b.group, np.eye(space.n_actions)[b.action]) for b in bans))
    given = _given(
        guideline_table(rules), own, "env.forbid, read in the saved policy's own columns,"
    )
    return replace(own, bans=(*own.bans, *given))
