"""Immortal time: a treatment that began later, so that only those who lived long enough had it."""

import re
from contextlib import suppress

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.cells.times import holds_dates, read_times
from cfpt.clinic.logs.columns.names import words_of
from cfpt.clinic.logs.outcomes.visits import Followed
from cfpt.clinic.logs.spans import supported
from cfpt.data.claims import Caution
from cfpt.errors import InputError

_OF_TIME = re.compile(r"\b(day|date|dt\b|time|start|wait|delay|hour|week|month|onset|when)")
_OF_LENGTHS = re.compile(r"\b(duration|length|(per|times|(days|hours|weeks|months) (on|of))\b)")
_FEWEST = 10
_NEARLY_ALL = 0.9


def question_starts(followed: Followed) -> None:
    """In a trial the action is the arm that was assigned, whenever it began."""
    cells, spells = followed.visits.cells, followed.spells
    if cells.layout.randomised or cells.layout.window:
        return
    action = values.combine([values.labels(c, cells.decimal).codes for c in cells.roles["action"]])
    action, name = action[followed.visits.steps], cells.roles["action"][0].name
    if followed.decides.sum() == len(spells.end):
        spare = (*cells.unused, *cells.roles.get("(ignored)", ()), *cells.roles["state"])
        starts = [c.name for c in spare if _is_start(c, followed, action[followed.decides])]
        if not starts:
            return
        cause = f"{starts[0]} seems to say when {name} began"
        other = f" If {starts[0]} is no such time, delete that column."
    else:
        is_later = followed.decides & (spells.visit > 0)
        changes = (np.diff(action, prepend=-1) != 0)[is_later]
        is_irregular = len(np.unique(spells.start[is_later])) > spells.visit.max() * 2
        if not (len(changes) >= _FEWEST and changes.mean() > _NEARLY_ALL and is_irregular):
            return
        cause, other = f"A patient has a new row only when {name} changes", ""
    finding = (
        f"{cause}, so only those who lived long enough could have it. Such immortal time makes any "
        "treatment look good."
    )
    cells.findings.cautions.append(
        Caution("immortal time", finding, _layout(followed) + other, True)
    )


def _layout(followed: Followed) -> str:
    roles, aim = followed.visits.cells.roles, followed.spells.aim
    window = supported(np.array([aim.until / 6]), aim.unit) if aim.is_timed else "PERIOD"
    ending = f"{aim.name} at the event, or else seen at the last contact"
    return (
        "Give a table of events instead, with the columns id, time, code and value. Its codes are "
        f"each state column, with no time; entry at time 0; {roles['action'][0].name} with the "
        f"value 1 when it began; and {ending if aim.is_timed else f'{aim.name} when it was known'}"
        f". Read it with env.window={window} env.start=entry env.combine=carry"
        f"{', and without env.columns.event_time' * aim.is_timed}."
    )


def _is_start(column: LogColumn, followed: Followed, action: np.ndarray) -> bool:
    """A time that one arm has and another lacks, and that comes before each patient's end."""
    cells, rows = followed.visits.cells, followed.visits.steps[followed.decides]
    time, end = values.parse(column, cells.decimal)[rows], np.full(len(rows), np.inf)
    if is_date := bool(np.isinf(time).any()):
        if not holds_dates(column, cells.decimal):
            return False
        with suppress(InputError):
            time = read_times(column, cells.decimal, cells.file.dayfirst).readings[0][rows]
            for entry in cells.roles.get("time", ())[:1]:
                time = (
                    time - read_times(entry, cells.decimal, cells.file.dayfirst).readings[0][rows]
                )
    elif "event_time" in cells.roles:
        end = values.parse(cells.roles["event_time"][0], cells.decimal)[rows]
    # The untreated may have an empty cell, a filler such as 0 or 9999, or their own end.
    distinct, counts = np.unique(time, return_counts=True)
    filler = distinct[counts.argmax()] if counts.max() > len(time) / _FEWEST else np.nan
    has = np.isfinite(time) & (time != filler) & (time != 0) & (time != end)
    shares = (np.bincount(action, has) / np.maximum(np.bincount(action), 1))[action]
    if has.sum() < _FEWEST or shares.min() > 1 - _NEARLY_ALL or shares.max() < 0.5:
        return False
    time, end = time[has], end[has]
    words = words_of(column.name)
    is_named = _OF_TIME.search(words) and not _OF_LENGTHS.search(words)
    by_chance = np.sort(end).searchsorted(time).sum() / len(time)
    is_bounded = by_chance > max(_FEWEST / 2, 10 * (time > end).sum())
    return bool(np.ptp(time) and (is_date or is_bounded or is_named))
