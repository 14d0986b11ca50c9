"""A table of states and actions that a user typed, as a policy.

A state's cell holds a label, a range of numbers, or nothing for any value. The first row that
fits a patient decides.
"""

import re
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfpt.data import Cohorts, Space
from cfpt.data.encoded import encoded_space
from cfpt.data.encodings import Cuts
from cfpt.data.labels import canonical
from cfpt.errors import InputError
from cfpt.policies.matching import action_of, place_of
from cfpt.settings import suggest

_ANY = ("", "*", "any")
_ACTION_NAMES = ("action", "treatment")
_MOST_CELLS = 20_000
_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"

Range = tuple[float, float]  # From the first, up to but not including the second.


class Guideline(NamedTuple):
    space: Space  # The log's own or, for raw readings, the cells that the table's limits make.
    advice: Float[np.ndarray, "states actions"]  # All 0 where no row fits.
    remarks: list[str]


def guideline_of(table: pd.DataFrame, cohorts: Cohorts, name: str) -> Guideline:
    # A table that cfpt wrote guards its cells against spreadsheets.
    table = table.map(lambda cell: re.sub(r"^'(?=[=+\-@])", "", cell))
    space = cohorts.space
    conditions, given = _roles(list(table), space, name)
    if space.readings:
        space, values = _cells(table, conditions, cohorts, name)
    else:
        values = _labels(space, conditions)
    live = np.flatnonzero(~space.terminal)
    advice, unmatched = np.zeros((space.n_states, space.n_actions)), 0
    for cells, rows in table.groupby(list(conditions.values()), sort=False):
        where = f"{name}, the row for {', '.join(cells)}"
        fits = np.all([_fitting(c, *own) for c, own in zip(cells, values, strict=True)], axis=0)
        chances = _chances(rows, given, space, where) if fits.any() else 0
        advice[live[fits & ~advice[live].any(axis=1)]] = chances
        unmatched += len(rows) * (not fits.any())
    if not advice.any():
        known = "; ".join(", ".join(levels[:4]) for levels, _ in values)
        raise InputError(f"no row of {name} fits a state of the log. Use its labels: {known}.")
    remarks = [f"{unmatched:,} of its {len(table):,} rows fit no state of the log."] * (
        unmatched > 0
    )
    if unused := [c for c in table if c not in (*conditions.values(), *given, "probability")]:
        remarks.append(f"Its columns {', '.join(unused)} were not used.")
    return Guideline(space, advice, remarks)


def _roles(header: list[str], space: Space, name: str) -> tuple[dict[int, str], list[str]]:
    """The table's column for each state column that it uses (-1: a state id), and the action's."""
    own = [each.name for each in space.readings] if space.readings else []
    own = own or list(space.features.names if space.features else ())
    found = {place_of(c.removeprefix("state: "), own): c for c in header}
    conditions = {place: column for place, column in found.items() if place is not None}
    free = [column for column in header if column not in (*conditions.values(), "probability")]
    doses = [dose.name for dose in space.doses or ()]
    given = [column for column in free if column.casefold() in _ACTION_NAMES][:1]
    given = given or [column for column in free if place_of(column, doses) is not None]
    ids = [column for column in free if column.casefold() == "state"]
    if not conditions and not space.readings and (ids or (not own and len(free) == 2)):
        conditions = {-1: (ids or [column for column in free if column not in given])[0]}
    given = given or [column for column in free if column not in (*conditions.values(), *ids)]
    if not conditions or not given:
        raise InputError(
            f"{name} needs a column called action, and one for {'any of ' * bool(own)}"
            f"{', '.join(own) or 'the state'}. It has {', '.join(header)}."
        )
    return conditions, given


# For a state column: its levels, and each live state's place among them.
Values = tuple[tuple[str, ...], np.ndarray]


def _labels(space: Space, conditions: dict[int, str]) -> list[Values]:
    live, features = np.flatnonzero(~space.terminal), space.features
    if -1 in conditions or features is None:
        return [(space.state_labels, live)]
    return [(features.levels[place], features.values[live, place]) for place in conditions]


def _cells(
    table: pd.DataFrame, conditions: dict[int, str], cohorts: Cohorts, name: str
) -> tuple[Space, list[Values]]:
    """A measurement's levels are named by a value within them."""
    readings, logged = cohorts.space.readings or (), cohorts.target.readings
    assert logged is not None
    cuts, levels, typical = [], [], []
    for place, column in conditions.items():
        reading = readings[place]
        edges = list(map(float, range(1, len(reading.levels or ()))))
        if reading.levels is None:
            ranges = {cell: _range(cell) for cell in table[column] if cell.casefold() not in _ANY}
            if vague := [cell for cell, limits in ranges.items() if limits is None]:
                raise InputError(
                    f"{name}: {column} is a measurement, and {vague[0]!r} is not a range. Write "
                    "it as <60, 60 to 100, or >=100."
                )
            ends = {end for limits in ranges.values() for end in limits or () if np.isfinite(end)}
            edges = sorted(ends) or [0.0]
        cuts.append(tuple(edges))
        typical.append(np.array([edges[0] - 1 if edges else 0, *edges]))
        levels.append(reading.levels or tuple(map(repr, typical[-1].tolist())))
    if prod(map(len, levels)) > _MOST_CELLS:
        raise InputError(f"{name} makes over {_MOST_CELLS:,} kinds of patient. Use fewer limits.")
    cells = np.array(list(product(*(range(len(each)) for each in levels))))
    middles = np.column_stack([values[own] for values, own in zip(typical, cells.T, strict=True)])
    even = Cuts(tuple(conditions), tuple(cuts), cells, np.ones(len(cells), int), middles)
    visits = np.bincount(even.cells_of(logged), minlength=len(cells))
    encoding = Cuts(even.columns, even.cuts, cells, visits, middles)
    return encoded_space(cohorts.space, encoding), list(zip(levels, cells.T, strict=True))


def _fitting(cell: str, levels: tuple[str, ...], place: np.ndarray) -> Bool[np.ndarray, " live"]:
    if cell.casefold() in _ANY and canonical(cell) not in levels:
        return np.ones(len(place), bool)
    if canonical(cell) in levels:
        return place == levels.index(canonical(cell))
    if limits := _range(cell):
        numbers = np.array([float(x) if re.fullmatch(_NUMBER, x) else np.nan for x in levels])
        return ((numbers >= limits[0]) & (numbers < limits[1]))[place]
    return np.array([level.casefold() == cell.casefold() for level in levels])[place]


def _range(cell: str) -> Range | None:
    text = cell.casefold().replace("\u2264", "<=").replace("\u2265", ">=")
    if found := re.fullmatch(rf"{_NUMBER}\s*(?:to|-|\u2013)\s*{_NUMBER}", text):
        return float(found[1]), float(found[2])
    found = re.fullmatch(rf"(<=|>=|<|>|under|over|)\s*{_NUMBER}( or more)?", text)
    if not found:
        return None
    limit = float(found[2])
    above = float(np.nextafter(limit, np.inf))
    sign = ">=" if found[3] else {"under": "<", "over": ">"}.get(found[1], found[1])
    return {
        "<": (-np.inf, limit),
        "<=": (-np.inf, above),
        "": (limit, above),
        ">=": (limit, np.inf),
        ">": (above, np.inf),
    }[sign]


def _chances(
    rows: pd.DataFrame, given: list[str], space: Space, where: str
) -> Float[np.ndarray, " actions"]:
    """Rows for the same state share it out by their `probability`."""
    actions = [_action(row, space, where) for row in rows[given].to_dict("records")]
    if len(set(actions)) == 1:
        return np.eye(space.n_actions)[actions[0]]
    chances = pd.to_numeric(rows.get("probability", pd.Series(dtype=float)), errors="coerce")
    if not (np.isclose(chances.sum(), 1, atol=0.011) and (chances >= 0).all()):
        raise InputError(
            f"{where} is repeated with another action. Keep one, or add a column called "
            "probability that sums to 1 over them."
        )
    return np.bincount(actions, chances / chances.sum(), space.n_actions)


def _action(row: dict[str, str], space: Space, where: str) -> int:
    label = "|".join(map(canonical, row.values()))
    if label in space.action_labels:
        return space.action_labels.index(label)
    if space.doses:
        action, stands_in = action_of(row if len(row) > 1 else label, space)
        if not stands_in:
            return action
    raise InputError(
        f"{where}: the logs never show the action {label!r}, so they cannot score it. "
        + suggest(label, list(space.action_labels))
    )
