"""Time to an event: when each patient had it or was last seen, and the visits before that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.errors import InputError
from cfpt.logs.cells import values
from cfpt.logs.cells.table import Positions, RowMask
from cfpt.logs.cells.times import exact_times
from cfpt.logs.columns.happenings import happenings
from cfpt.logs.columns.roles import LogCells
from cfpt.logs.rows.ordering import counts_steps
from cfpt.logs.rows.timeline import Episodic, Timeline
from cfpt.logs.spans import Span, span_of, supported

_FEWEST_REACHING = 10
VisitTimes = Float[np.ndarray, " visits"]


class Followed(NamedTuple):
    """The visits before each patient's end, in order. Times count from their first."""

    rows: Positions
    step: Int[np.ndarray, " visits"]  # The decision in force.
    start: VisitTimes
    stop: VisitTimes
    event: Episodic
    reached: Episodic
    until: Span


class _Visits(NamedTuple):
    rows: Positions
    episode: Int[np.ndarray, " visits"]
    first: Int[np.ndarray, " episodes"]

    @property
    def follows(self) -> RowMask:
        """Whether the visit before is the same patient's."""
        return np.diff(self.episode, prepend=-1) == 0

    def most(self, of: VisitTimes) -> Float[np.ndarray, " episodes"]:
        return np.fmax.reduceat(of, self.first)

    def least(self, of: VisitTimes) -> Float[np.ndarray, " episodes"]:
        return np.fmin.reduceat(of, self.first)


def follow(timeline: Timeline) -> tuple[Timeline, Followed]:
    """The timeline keeps only the decisions that were made during follow-up."""
    cells = timeline.cells
    visits = _visits(timeline)
    start, stop, unit = _clocks(cells, visits)
    end, event = _ends(cells, visits, start, stop)
    if np.mean(end < 0) > 0.5 or ((end < 0).any() and "time" not in cells.roles):
        raise cells.roles["event_time"][0].error(
            visits.rows[visits.first[end < 0][0]],
            "{} is before the patient's first decision. Give both times on the same clock.",
        )
    until = _until(cells, end, event, unit)
    # An event on the day of the first decision still counts, as it does for Kaplan and Meier.
    kept = (end > 0) | (end == 0) & event
    event = event & (end <= until.amount)
    reached = ~event & (end >= until.amount)
    is_late = start >= end[visits.episode]
    end = np.minimum(end, until.amount)
    during = kept[visits.episode] & ((start < end[visits.episode]) | ~visits.follows)
    ignored = cells.findings.ignored
    ignored["patients not followed after their first decision"] = int((~kept).sum())
    dropped = kept[visits.episode] & ~during
    ignored["visits at or after the event or censoring"] = int((dropped & is_late).sum())
    ignored["visits at or after env.follow_up"] = int((dropped & ~is_late).sum())

    rows, episode, start = visits.rows[during], visits.episode[during], start[during]
    is_first = ~visits.follows[during]
    decides = _decisions(timeline, rows, is_first)
    stop = np.where(np.roll(is_first, -1), end[episode], np.roll(start, -1))
    step, timeline = np.cumsum(decides) - 1, timeline.only(kept)
    timeline = replace(
        timeline,
        steps=rows[decides],
        bounds=np.append(step[is_first], decides.sum()),
        final=np.full(kept.sum(), -1),
        shows_final=np.zeros(kept.sum(), bool),
    )
    return timeline, Followed(rows, step, start, stop, event[kept], reached[kept], until)


def _visits(timeline: Timeline) -> _Visits:
    """The steps, and the rows without an action that come after them."""
    cells = timeline.cells
    idle = np.append(timeline.final[timeline.final >= 0], timeline.padding)
    rows, episode = timeline.steps, timeline.episode
    if len(idle):
        patient = values.combine(
            [values.labels(c, cells.decimal).codes for c in cells.roles["episode"]]
        )
        place = np.full(patient.max() + 1, -1)
        place[patient[rows]] = episode
        rows, episode = np.append(rows, idle), np.append(episode, place[patient[idle]])
        order = np.argsort(episode, kind="stable")
        rows, episode = rows[order], episode[order]
        cells.findings.ignored["padding rows"] = 0
    return _Visits(rows, episode, np.flatnonzero(np.diff(episode, prepend=-1)))


def _clocks(cells: LogCells, visits: _Visits) -> tuple[VisitTimes, VisitTimes, str]:
    """Each visit's time and its event time, since the first visit, and their unit if known."""
    column, rows = cells.roles["event_time"][0], visits.rows
    stop, kind = exact_times([column], cells.decimal, cells.file.dayfirst, cells.site)
    given = span_of(cells.layout.follow_up or 1)
    if kind == "number" and given.unit:
        raise InputError(
            f"{cells.name}: {column.name} holds plain numbers, so give env.follow_up as a number "
            "in their unit."
        )
    unit = "" if kind == "number" else given.unit or "d"
    stop = stop[rows] / Span(1, unit).scale
    is_single = len(rows) == len(visits.first)
    is_named = bool(cells.layout.columns.time)
    if "time" not in cells.roles or (is_single and not is_named and kind != "date"):
        return _without_clock(cells, visits, stop, kind == "date"), stop, unit
    clock = cells.roles["time"][0]
    start, own = exact_times(cells.roles["time"], cells.decimal, cells.file.dayfirst, cells.site)
    if own != kind and own != "date":
        raise InputError(
            f"{cells.name}: {clock.name} holds {own}s and {column.name} holds {kind}s. Give both "
            "on the same clock."
        )
    start = start[rows]
    origin = start[visits.first][visits.episode]
    if (
        own == "number"
        and not is_named
        and counts_steps(clock)
        and np.nanmax(stop) > 2 * np.nanmax(start) + 2
    ):
        raise InputError(
            f"{cells.name}: {clock.name} seems to count visits. Set env.columns.time to the column "
            f"with each visit's time in the unit of {column.name}."
        )
    if own == "date" and kind == "number":
        cells.findings.guesses.append(f"{column.name} counts days from the first {clock.name}")
    elif own == "number" and origin.any():
        cells.findings.guesses.append(f"times count from each patient's first {clock.name}")
    scale = Span(1, "" if own == "number" else unit or "d").scale
    # Rounded, so that a subtraction's error cannot put an end just before follow-up's.
    stop = np.round(stop - origin / scale, 9) if own == kind else stop
    return np.round((start - origin) / scale, 9), stop, unit


def _without_clock(cells: LogCells, visits: _Visits, stop: VisitTimes, is_date: bool) -> VisitTimes:
    """Each row starts where the one before it stopped."""
    name, follows = cells.roles["event_time"][0].name, visits.follows
    start = np.where(follows, np.roll(stop, 1), 0)
    is_chained = cells.layout.columns.time is False and (stop > start)[follows].all()
    if is_date or (follows.any() and not is_chained):
        raise InputError(
            f"{cells.name}: nothing says when each row's decision was made. Name the column of "
            f"visit or start times, on the same clock as {name}, with env.columns.time."
        )
    return start


def _ends(
    cells: LogCells, visits: _Visits, start: VisitTimes, stop: VisitTimes
) -> tuple[Float[np.ndarray, " episodes"], Episodic]:
    """When each patient had the event or was last seen, and whether they had it."""
    flag, time = cells.roles["event"][0], cells.roles["event_time"][0]
    rows, episode, first = visits
    happened = happenings(flag, cells.layout, cells.decimal, cells.findings.guesses)[rows]
    is_blank = values.is_blank(flag, cells.decimal)[rows]
    if (unknown := visits.least(is_blank * 1.0) > 0).any():
        raise flag.error(
            rows[first[unknown][0]],
            "nothing says whether the patient had the event. If an empty cell means no, set "
            f"'env.relabel={{{flag.name}:{{NA:0}}}}'.",
        )
    end, event = visits.most(stop), visits.most(happened * 1.0) > 0
    if np.isnan(end).any():
        raise time.error(
            rows[first[np.isnan(end)][0]],
            "the time is missing. A patient without the event needs the time when last seen.",
        )
    varies = visits.least(stop) < end
    if not varies.any():
        if (start > end[episode]).sum() > max(visits.follows.sum() / 2, _FEWEST_REACHING):
            cells.findings.warnings.append(
                f"most visits come after {time.name}. Check that both times have the same unit."
            )
        return end, event
    later, stopped = start[1:], np.where(visits.follows[1:], stop[:-1], np.nan)
    if (overlaps := stopped > later).any():
        raise time.error(
            rows[:-1][overlaps][0],
            "{} is after the start of the patient's next row. Give one time on all of a patient's "
            "rows, or each row's own stop.",
        )
    if (gaps := (stopped < later) & (stopped > start[:-1])).any():
        cells.findings.warnings.append(
            f"{gaps.sum():,} rows stop before the patient's next one starts. The patient is taken "
            "to be free of the event in between, on the same treatment."
        )
    if (happened == event[episode]).all():  # A fact about the patient, copied to each row.
        return end, event
    return np.fmin(end, visits.least(np.where(happened, stop, np.nan))), event


def _until(
    cells: LogCells, end: Float[np.ndarray, " episodes"], event: Episodic, unit: str
) -> Span:
    if cells.layout.follow_up is None:
        raise InputError(
            f"{cells.name}: say until when the event counts. A quarter of the patients were "
            f"followed long enough for env.follow_up={supported(end, unit)}."
        )
    until = Span(span_of(cells.layout.follow_up).amount, unit)
    reaching = (end >= until.amount).sum()
    if not reaching and not event.all():
        raise InputError(
            f"{cells.name}: nobody was followed for {until}; the longest is {end.max():g}{unit}. "
            f"The data support env.follow_up={supported(end, unit)}."
        )
    if reaching < min(_FEWEST_REACHING, len(end) / 4) and not event.all():
        cells.findings.warnings.append(
            f"only {reaching} patients were followed for {until}. The data support "
            f"env.follow_up={supported(end, unit)}."
        )
    if not (event & (end <= until.amount)).any():
        cells.findings.warnings.append(f"nobody has the event by {until}. Check env.columns.event.")
    return until


def _decisions(timeline: Timeline, rows: Positions, is_first: RowMask) -> RowMask:
    """A treatment that never changes was chosen once, however often it was written down."""
    cells, acts = timeline.cells, timeline.acting[rows]
    action = values.combine([values.labels(c, cells.decimal).codes for c in cells.roles["action"]])
    changes = (np.diff(action[rows[acts]], prepend=-1) != 0) & ~is_first[acts]
    if changes.any() or is_first.all():
        return acts
    cells.findings.guesses.append(
        "no patient's action ever changes, so it is one decision, on the first visit's state; the "
        f"{(~is_first).sum():,} later visits only help to explain censoring"
    )
    return is_first
