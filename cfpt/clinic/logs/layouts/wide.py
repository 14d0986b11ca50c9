"""Lengthen a trial's table from a row per patient to a row per stage.

A `*` in a column's name stands for the stage, as `A*` does for `A1` and `A2`.
"""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, LogTable
from cfpt.clinic.logs.columns.names import listed, matching
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.options import Columns, Layout
from cfpt.errors import InputError

_STAGED_ROLES = ("state", "action", "reward", "terminal", "censored", "propensity", "time")
_STAGE, _PATIENT = "(stage)", "(row)"
_GASES = re.compile(r"(?i)(sp|sa|pa|fi|c)o2$")  # Their 2 is no stage.
_MOST_LEVELS = 8
_MOST_REMEMBERED = 3  # With more earlier stages, nearly every patient's history is their own.
Places = dict[str, dict[str, int]]  # Of the table's columns, by pattern and then by stage.


class Earlier(NamedTuple):
    """One stage's column, which joins the state once it is known."""

    name: str
    role: str
    pattern: str
    stage: int | None  # Counted from 0. None stands for whichever stage came before.
    is_named: bool


def is_wide(table: LogTable, layout: Layout) -> bool:
    return any(_is_pattern(name, table) for name in _staged(layout))


def _staged(layout: Layout) -> tuple[str, ...]:
    return (*(layout.columns.action or ()), *(layout.columns.reward or ()))


def _is_pattern(name: str, table: LogTable) -> bool:
    return "*" in name and name not in table.header


def lengthen(table: LogTable, layout: Layout) -> tuple[LogTable, Layout, list[Earlier]]:
    """A row per patient and stage, the keys that read it, and what each stage should remember."""
    given = layout.columns
    began = next((name for name in given.time or () if _is_pattern(name, table)), None)
    if given.event and not began:
        raise InputError(
            f"{table.name}: the time to an event needs the time at which each stage began. Give a "
            "column for each, as in 'env.columns.time=T*'."
        )
    names = [name for role in _STAGED_ROLES for name in getattr(given, role) or ()]
    places = {name: _stages(name, table, layout) for name in names if _is_pattern(name, table)}
    stages = list(layout.stages or _decided_stages(given, places))
    history = _history(table, layout, places, stages)
    _refuse_later(table, layout, stages, history)
    long = _long_table(table, given, places, stages, began)
    return long, _long_layout(layout, places, history), history


def _decided_stages(given: Columns, places: Places) -> list[str]:
    """Those with an action, or with a reward if one action holds throughout."""
    acted, paid = (
        {stage for name in role or () for stage in places.get(name, ())}
        for role in (given.action, given.reward)
    )
    return sorted(acted or paid, key=int)


def _long_table(
    table: LogTable, given: Columns, places: Places, stages: list[str], began: str | None
) -> LogTable:
    size = len(table.columns[0].cells)
    patient, stage = np.divmod(np.arange(size * len(stages)), len(stages))
    rows = table.columns[0].row_numbers[patient]

    def stacked(pattern: str) -> LogColumn:
        own = places[pattern]
        found = [table.columns[own[each]] if each in own else None for each in stages]
        present = [column for column in found if column]
        # A finding that only later stages have is a level of its own before them.
        is_finding = pattern in (given.state or ()) and pattern not in (given.action or ())
        has_levels = all(len(column.texts) <= _MOST_LEVELS for column in present)
        absent = pa.repeat("not recorded" if is_finding and has_levels else "", size)
        cells = pa.concat_arrays([column.as_text if column else absent for column in found])
        is_typed = any(column.has_numbers or not column.is_text for column in present)
        return LogColumn(
            table.name, pattern, cells.take(stage * size + patient), rows, None, is_typed
        )

    counter = LogColumn(table.name, _STAGE, pa.array(stage + 1), rows)
    staged = [stacked(pattern) for pattern in places if pattern != began]
    ids = [] if given.episode else [LogColumn(table.name, _PATIENT, pa.array(rows), rows)]
    taken = {place for each in places.values() for place in each.values()}
    fixed = [each.take(patient) for place, each in enumerate(table.columns) if place not in taken]
    derived = {"(stage)": [counter], "(began)": [stacked(began)] if began else []}
    return replace(table, columns=[counter, *staged, *ids, *fixed], derived=derived)


def _long_layout(layout: Layout, places: Places, history: list[Earlier]) -> Layout:
    given, recalled = layout.columns, [each.name for each in history]
    roles: dict[str, Any] = {"time": (_STAGE,), "next_state": False}
    if given.state:  # The history joins it later, from the stages at which it is known.
        own = (name for name in given.state if name in places or not matching(recalled, name))
        roles["state"] = (_STAGE, *(name for name in own if name not in (given.action or ())))
    if not given.episode:
        roles["episode"] = (_PATIENT,)
    keys: dict[str, Any] = {"columns": given.model_copy(update=roles)}
    if layout.padding == "auto":
        keys["padding"] = False
    pays_by_stage = any(name in places for name in given.reward or ())
    if layout.reward_per == "auto" and not (pays_by_stage or given.event):
        keys["reward_per"] = "episode"
    return layout.model_copy(update=keys)


def _history(table: LogTable, layout: Layout, places: Places, stages: list[str]) -> list[Earlier]:
    """The earlier actions, and any other stage's column that is named in the state."""
    given, header = layout.columns, table.header
    plain_names = [name for name in given.state or () if name not in places]
    named = {place for name in plain_names for place in matching(header, name)}
    is_short = len(stages) - 1 <= _MOST_REMEMBERED
    history = []
    for pattern, found in places.items():
        role = "action" if pattern in (given.action or ()) else None
        role = role or next(r for r in _STAGED_ROLES if pattern in (getattr(given, r) or ()))
        if role == "action" and not is_short:
            history.append(Earlier(f"previous {pattern}", role, pattern, None, False))
        for stage, place in found.items():
            number = stages.index(stage) if stage in stages else len(stages)
            is_known = number + (role != "state") < len(stages)
            if place in named and not is_known:
                raise InputError(
                    f"{table.name}: {header[place]} is not known before any decision. Leave it "
                    "out of env.columns.state."
                )
            if place in named or (role == "action" and is_short and is_known):
                history.append(Earlier(header[place], role, pattern, number, place in named))
    return history


def _refuse_later(
    table: LogTable, layout: Layout, stages: list[str], history: list[Earlier]
) -> None:
    """A state column named after a later stage would reach the stages before it."""
    for name in layout.columns.state or ():
        later = [stage for stage in stages[1:] if re.search(rf"\D{re.escape(stage)}$", name)]
        if not later or _GASES.search(name) or matching([each.name for each in history], name):
            continue
        stem = name.removesuffix(later[0])
        # Baseline columns such as x1 to x9 run past the stages.
        if layout.stages or not matching(table.header, f"{stem}{int(stages[-1]) + 1}"):
            raise InputError(
                f"{table.name}: {name} may be recorded only at stage {later[0]}. If so, write "
                f"{stem}* in its place. If it is known from the start, rename it {name}_start."
            )


def _stages(pattern: str, table: LogTable, layout: Layout) -> dict[str, int]:
    """The place of each stage's column."""
    if layout.stages:
        named = ((s, matching(table.header, pattern.replace("*", s))) for s in layout.stages)
        found = {stage: places[0] for stage, places in named if places}
    else:
        form = re.compile(re.escape(pattern).replace(r"\*", r"(\d+)"), re.IGNORECASE)
        hits = enumerate(map(form.fullmatch, table.header))
        found = {str(int(hit[1])): place for place, hit in hits if hit}
    if not found:
        raise InputError(
            f"{table.name} has no column like {pattern}. The * stands for a stage's number, or for "
            f"each of env.stages. The columns are: {listed(table.header)}."
        )
    return found


def with_stages(cells: LogCells, history: list[Earlier]) -> LogCells:
    """Put the stage and the history in the state, and keep cells off stages never reached."""
    stage, acting = cells.roles["time"][0], ~cells.blank("action")
    rows = np.arange(len(cells))
    own = [column for column in cells.roles["state"] if column is not stage]
    own += [_recalled(cells, each) for each in history]
    states = [column.take(np.where(acting, rows, -1)) for column in (stage, *own)]
    cells = cells.with_role("state", replace(states[0], name="stage"), *states[1:])
    is_last = acting & ~np.append(acting[1:] & (np.diff(values.parse(stage, ".")) > 0), False)
    for role in ("terminal", "censored"):
        if role in cells.roles and "*" not in (column := cells.roles[role][0]).name:
            cells = cells.with_role(role, column.take(np.where(is_last, rows, -1)))
    if "event" in cells.roles:
        cells = cells.with_role("time", *cells.roles["(began)"])
    cells.findings.guesses.append(
        f"a wide table: each row is a patient, with up to {len(stage.texts)} stages (env.stages); "
        f"the state includes {listed(['the stage', *(each.name for each in history)])}"
    )
    return replace(cells, implied=tuple(each.name for each in history if not each.is_named))


def _recalled(cells: LogCells, earlier: Earlier) -> LogColumn:
    """A stage's cell in the rows from which on it is known, and `not yet` before them."""
    column = next(each for each in cells.roles[earlier.role] if each.name == earlier.pattern)
    now = values.parse(cells.roles["time"][0], ".").astype(int) - 1
    then = now - 1 if earlier.stage is None else np.full(len(now), earlier.stage)
    is_known = (then >= 0) & (then + (earlier.role != "state") <= now)
    recalled = column.take(np.where(is_known, np.arange(len(now)) - now + then, -1))
    told = [*(cells.layout.cuts or ()), *(cells.layout.columns.continuous or ())]
    is_numeric = not np.isinf(values.parse(column, cells.decimal)).any()
    is_amount = matching(told, earlier.pattern) or len(column.texts) > _MOST_LEVELS
    if not (is_numeric and is_amount):
        recalled = replace(recalled, cells=pc.if_else(is_known, recalled.as_text, "not yet"))
    return replace(recalled, name=earlier.name)
