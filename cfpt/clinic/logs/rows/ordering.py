"""Put rows in episode and time order."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, Positions, RowMask
from cfpt.clinic.logs.cells.times import holds_dates, is_time_of_day, joint_times, read_times
from cfpt.clinic.logs.columns.names import listed, plain, words_of
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.errors import InputError

EpisodeCodes = Int[np.ndarray, " rows"]
# Names that are taken for the time only if their values can order the steps.
_COUNTERS = "visit stage cycle period round wave timepoint seq sequence order step time"
_CLOCKS = (
    "day days week weeks month months year hour hours minute minutes"  # These may wrap around.
)
STARTS = ("start", "tstart", "starttime", "startday", "t0", "time0", "entry")
_ENDINGS = ("", "id", "no", "nr", "num", "number", "idx", "index", "s")


class Clock(NamedTuple):
    time: values.Numbers  # NaN where unknown.
    column: LogColumn | None = None
    is_numeric: bool = False


def counts_steps(column: LogColumn) -> bool:
    return plain(column.name) in (word + end for word in _COUNTERS.split() for end in _ENDINGS)


def tells_time(column: LogColumn) -> bool:
    words = {*_COUNTERS.split(), *_CLOCKS.split(), "date", "event"}
    return "visit" in plain(column.name) or not words.isdisjoint(words_of(column.name).split())


def read_clock(cells: LogCells, episode: EpisodeCodes) -> tuple[LogCells, Clock]:
    """Without a time column, the file's order is the time."""
    if "time" in cells.roles:
        cells = _with_date(cells, episode)
        return cells, _clock(cells.roles["time"], cells, episode)
    in_file = Clock(np.arange(len(cells), dtype=float))
    if cells.layout.columns.time is False or episode.max() + 1 == len(cells):
        return cells, in_file
    order = np.argsort(episode, kind="stable")
    same = np.diff(episode[order]) == 0
    named = [c for c in cells.unused if counts_steps(c) or plain(c.name) in _CLOCKS.split()]
    if "event" in cells.roles:  # The time between visits matters, and a count does not show it.
        named = [c for c in cells.unused if plain(c.name) in STARTS] + sorted(
            named, key=counts_steps
        )
    for column in named:
        try:
            clock = _clock([column], cells, episode)
        except InputError:
            continue
        acting = np.flatnonzero(~cells.blank("action"))
        times = clock.time[acting]
        distinct = values.combine([episode[acting], np.unique(times, return_inverse=True)[1]])
        if np.isnan(times).any() or distinct.max(initial=-1) + 1 < len(acting):
            continue
        gaps = np.diff(clock.time[order])[same]
        if not counts_steps(column) and (gaps < 0).any() and (gaps > 0).any():
            raise column.error(
                order[1:][same][(gaps < 0).argmax()],
                f"{{}} is earlier than the row before. Set env.columns.time={column.name} to order "
                "steps by this column, or env.columns.time=false to keep the file's order.",
            )
        cells.findings.guesses.append(f"steps are ordered by {column.name} (env.columns.time)")
        return cells.with_role("time", column), clock
    if "event_time" in cells.roles and same.any():
        stop = as_times(cells.roles["event_time"][0], cells)
        if (np.diff(stop[order])[same] < 0).all():
            cells.findings.guesses.append("each patient's rows are newest first")
            return cells, Clock(in_file.time[::-1])
    cells.findings.guesses.append("no time column, so the file order is used (env.columns.time)")
    _refuse_backwards(cells, order[:2000], same[:1999])
    return cells, in_file


def _refuse_backwards(cells: LogCells, order: Positions, same: RowMask) -> None:
    """Rows may be newest first, with a time under a name that is not known."""
    gaps = [np.diff(as_times(column.take(order), cells))[same] for column in cells.unused]
    if same.sum() < 10 or any((each > 0).all() for each in gaps):
        return
    for column, each in zip(cells.unused, gaps, strict=True):
        if (each < 0).all():
            raise column.error(
                order[1:][same][0],
                "this column falls within every episode, as if rows were newest first. If so, set "
                f"env.columns.time={column.name}; if not, env.columns.time=false.",
            )


def as_times(column: LogColumn, cells: LogCells) -> values.Numbers:
    """NaN throughout unless it holds numbers or dates."""
    if values.matches(column.distinct, r"^[\d\s.,:/TZ+-]*$").all():
        with suppress(InputError):
            return read_times(column, cells.decimal, cells.file.dayfirst)[0][0]
    return np.full(len(column.cells), np.nan)


def _with_date(cells: LogCells, episode: EpisodeCodes) -> LogCells:
    """A time of day needs its date, if another column shows that episodes run over days."""
    time, *others = cells.roles["time"]
    if others or not is_time_of_day(time, cells.decimal):
        return cells
    dates = [
        column
        for column in cells.unused
        if (plain(column.name) in ("day", "days") or holds_dates(column, cells.decimal))
        and values.combine([episode, column.codes]).max() > episode.max()
    ]
    if len(dates) > 1:
        raise InputError(
            f"{cells.name}: {time.name} is a time of day, and its date could be any of "
            f"{listed([each.name for each in dates])}. Set 'env.columns.time=[DATE,{time.name}]'."
        )
    for date in dates:
        cells.findings.guesses.append(
            f"steps are ordered by {date.name}, then {time.name} (env.columns.time)"
        )
    return cells.with_role("time", *dates, time)


def _clock(columns: list[LogColumn], cells: LogCells, episode: EpisodeCodes) -> Clock:
    column = columns[0]
    readings, kind = joint_times(columns, cells.decimal, cells.file.dayfirst)
    if len(readings) > 1:
        orders = [np.lexsort((time, episode)) for time in readings]
        if len(differing := orders[0][orders[0] != orders[-1]]):
            raise column.error(
                differing[0],
                "dates such as {} could be day first or month first, which changes the order of "
                f"steps. Set env.{cells.site}.dayfirst to true or false.",
            )
    return Clock(readings[0], column, kind == "number")


def in_order(episode: EpisodeCodes, clock: Clock, idle: RowMask) -> Positions:
    """`idle` rows have no action. They may have no time, or the filler of their other cells."""
    time = np.where(np.isnan(clock.time) | idle & (clock.time == -1), 1e300, clock.time)
    step = np.diff(episode)
    if ((step > 0) | (step == 0) & (np.diff(time) > 0)).all():
        return np.arange(len(time))
    return np.lexsort((idle, time, episode))


def check_order(
    cells: LogCells, episode: EpisodeCodes, clock: Clock, rows: Positions, idle: RowMask
) -> None:
    """`rows` are the steps and the final states, in order."""
    column, time = clock.column, clock.time
    if column is None:
        acting = np.flatnonzero(~idle)
        starts = acting[np.diff(episode[acting], prepend=-1) != 0]
        _, firsts = np.unique(episode[starts], return_index=True)
        if len(returns := np.delete(starts, firsts)):
            raise cells.roles["episode"][0].error(
                returns[0],
                "episode {} starts again after other episodes, so its steps' order is unknown. "
                "If ids restart at each site, name both, as in 'env.columns.episode=[site,id]'. If "
                "not, name a time column with env.columns.time, or sort by episode and time.",
            )
        return
    column.refuse(np.isnan(time) & ~idle, "the time is missing. Fill it in.")
    rows = rows[~np.isnan(time[rows])]
    same = np.diff(episode[rows]) == 0
    earlier, later, gaps = rows[:-1][same], rows[1:][same], np.diff(time[rows])[same]
    if (repeated := (gaps == 0) & ~idle[later]).any():
        raise column.error(
            later[repeated][0],
            f"this episode already has a step at time {{}}, in row "
            f"{column.row_numbers[earlier[repeated][0]]}. Delete one, correct its time, or add "
            f"a finer column, as in 'env.columns.time=[{column.name},hour]'.",
        )
    is_grouped = np.count_nonzero(np.diff(episode)) == episode.max()
    if is_grouped and (moved := later < earlier).any():
        cells.findings.warnings.append(
            f"sorting by {column.name} changes the file's order in "
            f"{len(np.unique(episode[later[moved]])):,} episodes, first in row "
            f"{column.row_numbers[later[moved][0]]}. Check the times, or choose others "
            "with env.columns.time; false keeps the file's order."
        )
    is_counted = clock.is_numeric and "event" not in cells.roles and not cells.layout.window
    if is_counted and (gaps > 1).any() and np.mean(gaps == 1) > 0.5:
        cells.findings.warnings.append(
            f"time skips ahead {(gaps > 1).sum():,} times, first in row "
            f"{column.row_numbers[later[gaps > 1][0]]}. Unless that is a planned visit that was "
            "missed, each row is read as following directly on the one before."
        )
