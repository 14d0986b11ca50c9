"""The table that people read and type: a column per state column, and one for the action.

A state's cell holds a label, several joined by "or", a range of numbers, or nothing for any value.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfpt.clinic.policies.rules import Row, RulePolicy, known_along
from cfpt.data import Cohorts, Episodes, Reading, Space
from cfpt.data.conditions import Condition, Group
from cfpt.data.labels import canonical
from cfpt.errors import InputError
from cfpt.policies.matching import action_of, place_of
from cfpt.settings import suggest

_ANY = ("", "*", "any")
_GAP, _OR = "missing", " or "
_ACTION_NAMES = ("action", "treatment")
_OWN = ("state", "probability", "target_action_steps", "target_state_steps")  # cfpt writes these.
_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_STATE_ID = -1

Range = tuple[float | None, float | None]  # From the first, up to but not including the second.


def guideline_of(
    table: pd.DataFrame, space: Space, log: Episodes, name: str
) -> tuple[RulePolicy, list[str]]:
    """The table as a policy, and remarks on what it left unused."""
    table = unguarded(table)
    conditions, given = roles(list(table), space, name)
    known = known_along(space, log) if space.readings else space.rows(np.arange(space.n_states))
    rows, unmatched = list[Row](), 0
    for cells, own in table.groupby(list(conditions.values()) or np.zeros(len(table)), sort=False):
        cells = cells if conditions else ()
        group = group_of(dict(zip(conditions, cells, strict=True)), space, name)
        if all(each.levels is None or each.levels or each.gaps for each in group):
            where = f"{name}, the row for {', '.join(cells) or 'everyone'}"
            rows.append(Row(group, _chances(own, given, space, where)))
        else:
            unmatched += len(own)
    policy = RulePolicy(space, tuple(rows))
    if not policy.advice(known).any():
        levels = (space.columns[place].levels or ("numbers",) for place in conditions)
        labels = "; ".join(", ".join(each[:4]) for each in levels)
        raise InputError(f"no row of {name} fits a state of the log. Use its labels: {labels}.")
    remarks = [f"{unmatched:,} of its {len(table):,} rows fit no state of the log."]
    unused = [c for c in table if c not in (*conditions.values(), *given, "probability")]
    return policy, [
        *remarks * (unmatched > 0),
        *[f"Its columns {', '.join(unused)} were not used."] * bool(unused),
    ]


def guideline_table(rule: RulePolicy) -> pd.DataFrame:
    """What `guideline_of` reads back as the same rule."""
    space, lines = rule.space, []
    used = sorted({each.column for row in rule.rows for each in row.group})
    names = [space.columns[place].name for place in used]
    reserved = (*_ACTION_NAMES, "probability")
    titles = [f"state: {name}" if name.casefold() in reserved else name for name in names]
    for row in rule.rows:
        cells = {each.column: cell_of(each, space) for each in row.group}
        lines += [
            [*(cells.get(place, "") for place in used), space.action_labels[action], chance]
            for action, chance in enumerate(row.chances)
            if chance
        ]
    table = pd.DataFrame(lines, columns=[*titles, "action", "probability"])
    return table if (table["probability"] < 1).any() else table.drop(columns="probability")


def cell_of(condition: Condition, space: Space) -> str:
    levels = space.columns[condition.column].levels or ()
    if condition.levels is not None:
        parts = [levels[level] for level in condition.levels]
    else:
        (low, is_open), (high, is_closed) = map(_limit, (condition.low, condition.high))
        if low and high:
            parts = [low if low == high else f"{condition.low:.17g} to {condition.high:.17g}"]
            parts = parts if is_open or is_closed else [f"{low} to {high}"]
        else:
            parts = [f">{'=' * (not is_open)}{low}" if low else f"<{'=' * is_closed}{high}"]
    return _OR.join(parts + [_GAP] * condition.gaps)


def in_words(group: Group, space: Space) -> str:
    def words(condition: Condition) -> str:
        cell = cell_of(condition, space)
        if condition.levels is None:
            cell = re.sub(r"^([<>]=?)", r"\1 ", cell)
        is_limit = condition.levels is None and cell[0] in "<>"
        text = f"{space.columns[condition.column].name} {'is ' * (not is_limit)}{cell}"
        # Without brackets, "a or b and c" can be read in two ways.
        return f"({text})" if _OR in cell and len(group) > 1 else text

    return " and ".join(map(words, group))


def _limit(number: float | None) -> tuple[str, bool]:
    """Its text, and whether it lies just above that."""
    if number is None:
        return "", False
    text = f"{number:.12g}"
    return text, float(text) < number


def unguarded(table: pd.DataFrame) -> pd.DataFrame:
    """A table that cfpt wrote guards its cells against spreadsheets."""

    def bare(cell: str) -> str:
        return re.sub(r"^'(?=[=+\-@])", "", cell)

    return table.map(bare).rename(columns=bare)


def roles(header: list[str], space: Space, name: str) -> tuple[dict[int, str], list[str]]:
    """The table's column for each state column that it uses, and the action's."""
    own = [column.name for column in space.columns]
    actions = [column for column in header if column.casefold() in _ACTION_NAMES]
    found = {place_of(c.removeprefix("state: "), own): c for c in header if c not in actions[-1:]}
    conditions = {place: column for place, column in found.items() if place is not None}
    free = [column for column in header if column not in (*conditions.values(), "probability")]
    doses = [dose.name for dose in space.doses or ()]
    given = [column for column in free if column in actions][:1]
    given = given or [column for column in free if place_of(column, doses) is not None]
    ids = [column for column in free if column.casefold() == "state"]
    if not conditions and not space.readings and (ids or (not space.features and len(free) == 2)):
        column = (ids or [column for column in free if column not in given])[0]
        conditions = {_STATE_ID if space.features else 0: column}
    given = given or [column for column in free if column not in (*conditions.values(), *ids)]
    is_for_everyone = given == actions == [column for column in header if column not in _OWN]
    if not given or not (conditions or is_for_everyone):
        raise InputError(
            f"{name} needs a column called action, and one for any of {', '.join(own)}. "
            f"It has {', '.join(header)}."
        )
    return conditions, given


def group_of(cells: dict[int, str], space: Space, name: str) -> Group:
    if _STATE_ID in cells:
        states = _condition(cells[_STATE_ID], 0, Reading("state", space.state_labels), name)
        if not states or not states.levels:
            return (states,) if states else ()
        levels = space.rows(np.array(states.levels))[0]
        return tuple(Condition(place, (int(x),) * int(x == x)) for place, x in enumerate(levels))
    found = (_condition(cell, place, space.columns[place], name) for place, cell in cells.items())
    return tuple(filter(None, found))


def _condition(cell: str, place: int, column: Reading, name: str) -> Condition | None:
    levels = column.levels or ()
    if canonical(cell) in levels:
        return Condition(place, (levels.index(canonical(cell)),))
    if cell.casefold() in _ANY:
        return None
    if levels:
        parts = [cell] if _range(cell) else list(_parts(cell, levels))
        chosen = {level for part in parts for level in _levels(part, levels)}
        gaps = any(part.casefold() == _GAP and not _levels(part, levels) for part in parts)
        return Condition(place, tuple(sorted(chosen)), gaps=gaps)
    if cell.casefold() == _GAP:
        return Condition(place, (), gaps=True)
    bare = re.sub(f"(?i){_OR}{_GAP}$", "", cell)
    if (limits := _range(bare)) is None:
        raise InputError(
            f"{name}: {column.name} is a measurement, and {cell!r} is not a range. Write it as "
            "<60, 60 to 100, or >=100."
        )
    return Condition(place, None, *limits, gaps=bare != cell)


def _parts(cell: str, levels: tuple[str, ...]) -> Iterator[str]:
    """A label may itself hold the word "or"."""
    words = cell.split(_OR)
    while words:
        known = (n for n in range(len(words), 1, -1) if _OR.join(words[:n]) in levels)
        size = next(known, 1)
        yield _OR.join(words[:size])
        words = words[size:]


def _levels(part: str, levels: tuple[str, ...]) -> list[int]:
    if canonical(part) in levels:
        return [levels.index(canonical(part))]
    if limits := _range(part):
        numbers = [[float(x) if re.fullmatch(_NUMBER, x) else np.nan] for x in levels]
        return np.flatnonzero(Condition(0, None, *limits).holds(np.array(numbers))).tolist()
    return [place for place, level in enumerate(levels) if level.casefold() == part.casefold()]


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
        "<": (None, limit),
        "<=": (None, above),
        "": (limit, above),
        ">=": (limit, None),
        ">": (above, None),
    }[sign]


def _chances(
    rows: pd.DataFrame, given: list[str], space: Space, where: str
) -> Float[np.ndarray, " actions"]:
    """Rows for the same state share it out by their `probability`."""
    actions = [logged_action(row, space, where) for row in rows[given].to_dict("records")]
    if len(set(actions)) == 1:
        return np.eye(space.n_actions)[actions[0]]
    chances = pd.to_numeric(rows.get("probability", pd.Series(dtype=float)), errors="coerce")
    if not (np.isclose(chances.sum(), 1, atol=0.011) and (chances >= 0).all()):
        raise InputError(
            f"{where} is repeated with another action. Keep one, or add a column called "
            "probability that sums to 1 over them."
        )
    return np.bincount(actions, chances / chances.sum(), space.n_actions)


def logged_action(row: dict[str, str], space: Space, where: str) -> int:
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


def rule_table(rule: RulePolicy, cohorts: Cohorts) -> pd.DataFrame:
    """The rule as a guideline, with each row in words and the logged steps behind it."""
    space, table, steps = cohorts.space, guideline_table(rule), rule.steps_in(cohorts.target)
    row, action = np.nonzero([each.chances for each in rule.rows])
    if "state" not in table:
        table.insert(0, "state", [in_words(rule.rows[each].group, space) or "any" for each in row])
    return table.assign(
        probability=table.get("probability", 1.0),
        target_action_steps=steps[row, action],
        target_state_steps=steps.sum(axis=1)[row],
    )
