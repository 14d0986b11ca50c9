"""Lengthen a trial's table from a row per patient to a row per stage.

A `*` in a column's name stands for the stage, as `A*` does for `A1` and `A2`.
"""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cfpt.errors import InputError
from cfpt.logs import values
from cfpt.logs.cells import Cells
from cfpt.logs.columns import listed, matching
from cfpt.logs.options import Layout
from cfpt.logs.table import Column, Table

_STAGED_ROLES = ("state", "action", "reward", "terminal", "censored", "propensity")
_STAGE, _PATIENT = "(stage)", "(row)"
_MOST_LEVELS = 8


def is_wide(table: Table, layout: Layout) -> bool:
    return any(_is_pattern(name, table) for name in layout.columns.action or ())


def _is_pattern(name: str, table: Table) -> bool:
    return "*" in name and name not in table.header


def lengthen(table: Table, layout: Layout) -> tuple[Table, Layout]:
    given = layout.columns
    names = [name for role in _STAGED_ROLES for name in getattr(given, role) or ()]
    places = {name: _stages(name, table, layout) for name in names if _is_pattern(name, table)}
    acted = {stage for name in given.action or () for stage in places.get(name, ())}
    stages = list(layout.stages or sorted(acted, key=int))
    size = len(table.columns[0].cells)
    patient, stage = np.divmod(np.arange(size * len(stages)), len(stages))
    numbers = table.columns[0].row_numbers[patient]

    def staged(name: str) -> Column:
        found = [table.columns[places[name][s]] if s in places[name] else None for s in stages]
        # A finding that only later stages have is a level of its own before them.
        is_level = name in (given.state or ()) and all(
            len(column.texts) <= _MOST_LEVELS for column in found if column
        )
        absent = pa.repeat("not recorded" if is_level else "", size)
        cells = pa.concat_arrays([c.distinct.take(c.codes) if c else absent for c in found])
        return Column(table.name, name, cells.take(stage * size + patient), numbers)

    taken = {place for each in places.values() for place in each.values()}
    fixed = [c.take(patient) for place, c in enumerate(table.columns) if place not in taken]
    made = [Column(table.name, _STAGE, pa.array(stage + 1), numbers), *map(staged, places)]
    roles = {"time": (_STAGE,), "next_state": False}
    if not given.episode:
        made.append(Column(table.name, _PATIENT, pa.array(numbers), numbers))
        roles["episode"] = (_PATIENT,)
    settled: dict = {"columns": given.model_copy(update=roles)}
    defaults = {"padding": False, "ending": "terminal"}
    if not any(name in places for name in given.reward or ()):
        defaults["reward_per"] = "episode"
    settled |= {key: value for key, value in defaults.items() if getattr(layout, key) == "auto"}
    return replace(table, columns=made + fixed), layout.model_copy(update=settled)


def _stages(pattern: str, table: Table, layout: Layout) -> dict[str, int]:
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


def with_stages(cells: Cells) -> Cells:
    """Put the stage in the state, and keep a patient's own cells off stages never reached."""
    stage, acting = cells.roles["time"][0], ~cells.blank("action")
    rows = np.arange(len(cells))
    states = [column.take(np.where(acting, rows, -1)) for column in (stage, *cells.roles["state"])]
    cells = cells.with_role("state", replace(states[0], name="stage"), *states[1:])
    is_last = acting & ~np.append(acting[1:] & (np.diff(values.parse(stage, ".")) > 0), False)
    for role in ("terminal", "censored"):
        if role in cells.roles and "*" not in (column := cells.roles[role][0]).name:
            cells = cells.with_role(role, column.take(np.where(is_last, rows, -1)))
    cells.findings.guesses.append(
        f"a wide table: each row is a patient, with up to {len(stage.texts)} stages (env.stages); "
        "the stage is part of the state"
    )
    return cells
