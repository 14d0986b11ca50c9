"""Derive episodes from consecutive rows, for a log without ids."""

import numpy as np
import pyarrow as pa

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, RowMask
from cfpt.clinic.logs.cells.times import joint_times
from cfpt.clinic.logs.columns.names import names_an_id, plain
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.rows.choosing import OF_COUNTS
from cfpt.clinic.logs.rows.ordering import STARTS
from cfpt.data.labels import canonical
from cfpt.errors import InputError

_OF_VISITS = (*STARTS, "visit", "day", "week", "month")
_MOST_VISITS = 100  # On average. Larger groups are sites or arms.


def with_episodes(cells: LogCells) -> LogCells:
    """Each episode's id is the number of its first row."""
    given, roles = cells.layout.padding, cells.roles
    idle = cells.blank("action", canonical(given) if given and given != "auto" else None)
    signs: dict[str, RowMask] = {}  # For each row but the first, whether it starts an episode.
    for role in ("terminal", "censored"):
        if role in roles:
            signs[f"after a {roles[role][0].name} flag"] = cells.flags(role, ~idle)[:-1] & ~idle[1:]
    if "next_state" in roles:
        signs["where the state is not the last row's next state"] = _breaks(cells) & ~idle[1:]
    if "time" in roles and ("event" not in roles or _counts_visits(cells)):
        signs[f"where {roles['time'][0].name} starts again"] = _resets(cells, idle, not signs)
    elif signs and idle.any():
        signs["after a row with no action"] = idle[:-1] & ~idle[1:]
    starts = np.any(list(signs.values()), axis=0) if signs else np.ones(len(cells) - 1, bool)
    if "site" in roles:
        starts |= np.diff(roles["site"][0].codes) != 0
    cells.findings.guesses.append(
        f"an episode starts {', or '.join(signs)} (env.columns.episode)"
        if signs
        else "each row is an episode of one decision (env.columns.episode)"
    )
    numbers = roles["action"][0].row_numbers
    first_rows = np.maximum.accumulate(np.where(np.append(True, starts), numbers, 0))
    return cells.with_role("episode", LogColumn(cells.name, "(row)", pa.array(first_rows), numbers))


def refuse_repeated_patients(cells: LogCells) -> None:
    """With a time to an event and no id, each row is a patient unless a column says otherwise."""
    timed = [
        c
        for c in (*cells.unused, *cells.roles["state"])
        if plain(c.name) in _OF_VISITS and not _is_entry(c, cells)
    ]
    has_visits = "time" in cells.roles and (_counts_visits(cells) or _chains_rows(cells))
    signs = [*cells.roles["time"], *timed] if has_visits else timed
    signs += [column for column in cells.unused if _groups_rows(column, cells)]
    if signs:
        raise InputError(
            f"{cells.name}: column {signs[0].name} suggests that patients have several rows. Name "
            "their id with env.columns.episode; if each row is a patient, set "
            "env.columns.episode=false"
            + " env.columns.time=false" * ("time" not in cells.roles or _counts_visits(cells))
            + "."
        )


def _is_entry(column: LogColumn, cells: LogCells) -> bool:
    """Starts that seldom repeat are when each patient came."""
    is_spread = np.bincount(column.codes).max() < len(cells) / 10
    return plain(column.name) == "entry" and bool(is_spread)


def _counts_visits(cells: LogCells) -> bool:
    """Whether the time returns to a common start, as a time of entry does not."""
    (time, *_), kind = joint_times(cells.roles["time"], cells.decimal, cells.file.dayfirst)
    restarts = time[1:][time[1:] <= time[:-1]]
    return bool(
        kind != "date"
        and np.ptp(time) != 0
        and 2 * (restarts == np.nanmin(time)).sum() > len(restarts)
    )


def _chains_rows(cells: LogCells) -> bool:
    """Whether rows start where the one before stopped, or share its end more than by chance."""
    start, stop = (cells.roles[role][0] for role in ("time", "event_time"))
    is_chained = values.places_in(stop.texts, start.texts)[start.codes[1:]] == stop.codes[:-1]
    chance = ((np.bincount(stop.codes) / len(cells)) ** 2).sum()
    return (is_chained | (np.diff(stop.codes) == 0)).sum() > (chance + 0.25) * len(cells)


def _groups_rows(column: LogColumn, cells: LogCells) -> bool:
    """Whether it repeats as an id would: in runs, or with one event time for each value."""
    codes, size = column.codes, len(column.distinct)
    if not 1 < size < len(codes) or OF_COUNTS.fullmatch(plain(column.name)):
        return False
    runs = np.count_nonzero(np.diff(codes)) + 1
    with_times = values.combine([codes, cells.roles["event_time"][0].codes]).max() + 1
    is_many = size > len(codes) / _MOST_VISITS
    return with_times == size or (is_many and (runs == size or names_an_id(column.name)))


def _breaks(cells: LogCells) -> RowMask:
    breaks = np.zeros(len(cells) - 1, bool)
    for state, stated in zip(cells.roles["state"], cells.roles["next_state"], strict=True):
        now, then = values.parse(state, cells.decimal), values.parse(stated, cells.decimal)
        if np.isinf(now).any() or np.isinf(then).any():
            first, second = (values.labels(column, cells.decimal) for column in (state, stated))
            breaks |= (
                first.codes[1:] != values.places_in(first.names, second.names)[second.codes[:-1]]
            )
        else:
            breaks |= ~values.agree(now[1:], then[:-1])
    return breaks


def _resets(cells: LogCells, idle: RowMask, is_only_sign: bool) -> RowMask:
    column = cells.roles["time"][0]
    (time, *_), _ = joint_times(cells.roles["time"], cells.decimal, cells.file.dayfirst)
    known = np.maximum.accumulate(np.where(np.isnan(time), 0, np.arange(len(time))))
    resets = (time[1:] <= time[known[:-1]]) & ~idle[1:]
    # A date of enrolment also falls now and then, but to no common start.
    restarts = np.append(time[0], time[1:][resets])
    if is_only_sign and (not resets.any() or np.mean(restarts == np.nanmin(restarts)) < 0.5):
        raise column.error(
            int(resets.argmax()) + resets.any(),
            "the time does not return to a common start, so it cannot show where episodes begin. "
            "Name an id or a terminal column; if a row is a patient, set env.columns.time=false.",
        )
    return resets
