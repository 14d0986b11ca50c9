"""Groups of patients described by their state columns, and actions that a group must not get."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float

from cfpt.data.encodings import Rows

_MOST_DIGITS = 12
_NUMBER, _SLIGHTLY = re.compile(r"-?\d+(\.\d+)?"), 0.001


class _Column(Protocol):
    @property
    def levels(self) -> tuple[str, ...] | None: ...


Wording = tuple[Sequence[_Column], Sequence[str]]  # State columns, and the actions' labels.


@dataclass(frozen=True)
class Condition:
    """On one state column: a category's place is in `levels`, or `low <= measurement < high`."""

    column: int
    levels: tuple[int, ...] | None = None
    low: float | None = None
    high: float | None = None
    gaps: bool = False  # Whether a missing reading meets it.

    def holds(self, rows: Rows) -> Bool[np.ndarray, " rows"]:
        values = rows[:, self.column]
        holds = ~np.isnan(values) if self.levels is None else np.isin(values, self.levels)
        if self.low is not None:
            holds &= values >= self.low
        if self.high is not None:
            holds &= values < self.high
        return holds | np.isnan(values) & self.gaps


Group = tuple[Condition, ...]  # All must hold. With none, it is everyone.


@dataclass(frozen=True)
class Ban:
    group: Group
    action: int
    is_found: bool = False  # In the log, where this group never gets it; else the user's own.


def members(group: Group, rows: Rows) -> Bool[np.ndarray, " rows"]:
    return np.all([np.ones(len(rows), bool), *(each.holds(rows) for each in group)], axis=0)


def both(first: Group, second: Group) -> Group | None:
    """Those in both, with one condition per column. None if there can be nobody."""
    merged = {each.column: each for each in first}
    for new in second:
        old = merged.get(new.column, new)
        levels = old.levels if new.levels is None else new.levels
        if old.levels is not None and levels:
            levels = tuple(level for level in levels if level in old.levels)
        low = max((x for x in (old.low, new.low) if x is not None), default=None)
        high = min((x for x in (old.high, new.high) if x is not None), default=None)
        if levels == () or (low is not None and high is not None and low >= high):
            levels, low, high = (), None, None
        merged[new.column] = Condition(new.column, levels, low, high, old.gaps and new.gaps)
    is_possible = all(each.levels != () or each.gaps for each in merged.values())
    return tuple(merged[column] for column in sorted(merged)) if is_possible else None


def rewritten(bans: Iterable[Ban], old: Wording, new: Wording) -> tuple[Ban, ...]:
    """Levels and actions are matched by their labels. A ban with no match is dropped."""

    def conditions(each: Condition) -> list[Condition]:
        given, wanted = old[0][each.column].levels, new[0][each.column].levels
        if each.levels is None:
            return [each] * (wanted is None)
        labels = [given[level] for level in each.levels if given]
        if wanted is None:  # Here those numbers are a measurement.
            values = [float(label) for label in labels if _NUMBER.fullmatch(label)]
            return [Condition(each.column, None, x, x + _SLIGHTLY, each.gaps) for x in values]
        levels = tuple(wanted.index(label) for label in labels if label in wanted)
        return [replace(each, levels=levels)] * bool(levels)

    return tuple(
        replace(ban, group=group, action=new[1].index(action))
        for ban in bans
        if (action := old[1][ban.action]) in new[1]
        for group in product(*map(conditions, ban.group))
    )


def allowed(bans: Sequence[Ban], rows: Rows, n_actions: int) -> Bool[np.ndarray, "rows actions"]:
    """What was only found in the log gives way where it would leave no action at all."""
    by_user, by_log = np.ones((2, len(rows), n_actions), bool)
    for ban in bans:
        (by_log if ban.is_found else by_user)[members(ban.group, rows), ban.action] = False
    both = by_user & by_log
    return np.where(both.any(axis=1, keepdims=True), both, by_user)


def roundest(low: float, high: float) -> float:
    """The number of fewest digits that is above `low` and at most `high`."""
    if low < 0 <= high:
        return 0.0
    power = int(np.floor(np.log10(max(abs(low), abs(high))))) + 1
    for unit in (size * 10.0 ** (power - n) for n in range(_MOST_DIGITS) for size in (1, 0.5)):
        nearest = float(f"{round((low + high) / 2 / unit) * unit:.{_MOST_DIGITS}g}")
        if low < nearest <= high:
            return nearest
    return float(high)


def round_limits(values: Float[np.ndarray, " rows"], parts: int) -> list[float]:
    """Round numbers that cut these values into about so many equal parts."""
    known = np.sort(values[~np.isnan(values)])
    distinct = np.unique(known)
    if len(distinct) <= parts:
        return list(map(roundest, distinct[:-1], distinct[1:]))
    places = np.arange(1, parts)[:, None] + np.array([-0.25, 0.25])
    limits = set()
    for low, high in known[(places / parts * len(known)).astype(int)]:
        if low == high:  # Many patients share this value, so the limit goes just above it.
            high = distinct[min(distinct.searchsorted(low) + 1, len(distinct) - 1)]
        limits |= {roundest(low, high)} if low < high else set()
    return sorted(limits)
