"""Lengthen a trial's table from a row per patient to a row per stage.

A `*` in a column's name stands for the stage, as `A*` does for `A1` and `A2`.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, LogTable
from cfpt.clinic.logs.columns.names import listed, matching
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.options import Layout
from cfpt.errors import InputError

_STAGED_ROLES = ("state", "action", "reward", "terminal", "censored", "propensity", "time")
_STAGE, _PATIENT = "(stage)", "(row)"
_GASES = re.compile(r"(?i)(sp|sa|pa|fi|c)o2$")  # Their 2 is no stage.
_MOST_LEVELS = 8
_MOST_REMEMBERED = 3  # With more earlier stages, nearly every patient's history is their own.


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
    given = layout.columns
    began = next((name for name in given.time or () if _is_pattern(name, table)), None)
    if given.event and not began:
        raise InputError(
            f"{table.name}: the time to an event needs the time at which each stage began. Give a "
            "column for each, as in 'env.columns.time=T*'."
        )
    names = [name for role in _STAGED_ROLES for name in getattr(given, role) or ()]
    places = {name: _stages(name, table, layout) for name in names if _is_pattern(name, table)}
    acted = {stage for name in given.action or () for stage in places.get(name, ())}
    acted = acted or {stage for name in given.reward or () for stage in places.get(name, ())}
    stages = list(layout.stages or sorted(acted, key=int))
    size = len(table.columns[0].cells)
    patient, stage = np.divmod(np.arange(size * len(stages)), len(stages))
    numbers = table.columns[0].row_numbers[patient]

    def staged(name: str) -> LogColumn:
        found = [table.columns[places[name][s]] if s in places[name] else None for s in stages]
        # A finding that only later stages have is a level of its own before them.
        is_level = name in {*(given.state or ())} - {*(given.action or ())} and all(
            len(column.texts) <= _MOST_LEVELS for column in found if column
        )
        absent = pa.repeat("not recorded" if is_level else "", size)
        cells = pa.concat_arrays([column.as_text if column else absent for column in found])
        typed = any(column.has_numbers or not column.is_text for column in found if column)
        return LogColumn(table.name, name, cells.take(stage * size + patient), numbers, None, typed)

    taken = {place for each in places.values() for place in each.values()}
    fixed = [c.take(patient) for place, c in enumerate(table.columns) if place not in taken]
    made = [LogColumn(table.name, _STAGE, pa.array(stage + 1), numbers), *map(staged, places)]
    roles = {"time": (_STAGE,), "next_state": False}
    history = _history(table, layout, places, stages)
    if given.state:
        recalled = [each.name for each in history]
        own = (name for name in given.state if name in places or not matching(recalled, name))
        roles["state"] = (_STAGE, *(name for name in own if name not in (given.action or ())))
    if not given.episode:
        made.append(LogColumn(table.name, _PATIENT, pa.array(numbers), numbers))
        roles["episode"] = (_PATIENT,)
    settled: dict = {"columns": given.model_copy(update=roles)}
    defaults: dict = {"padding": False}
    if not any(name in places for name in given.reward or ()) and not given.event:
        defaults["reward_per"] = "episode"
    settled |= {key: value for key, value in defaults.items() if getattr(layout, key) == "auto"}
    _refuse_later(table, layout, stages, history)
    derived = {"(stage)": made[:1], "(began)": [each for each in made if each.name == began]}
    table = replace(table, columns=[c for c in made if c.name != began] + fixed, derived=derived)
    return table, layout.model_copy(update=settled), history


def _history(
    table: LogTable, layout: Layout, places: dict[str, dict[str, int]], stages: list[str]
) -> list[Earlier]:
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
