"""Time to an event: when each patient had it, became free of it or was last seen."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.times import exact_times
from cfpt.clinic.logs.columns.happenings import LOST, Happenings, happenings
from cfpt.clinic.logs.columns.names import listed, names_death, words_of
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.outcomes.goals import sign_of
from cfpt.clinic.logs.outcomes.visits import Followed, with_idle_rows
from cfpt.clinic.logs.rows.choosing import refuse_stacked
from cfpt.clinic.logs.rows.ordering import counts_steps
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.clinic.logs.spans import Span, span_of, supported
from cfpt.data.claims import Aim, Caution
from cfpt.data.follow_up import Doubt, End, FollowUp, PerPatient
from cfpt.errors import InputError

_FEW, _MANY_OPEN = 10, 0.1
_OF_A_STAY = re.compile(r"hospital|inpatient|\b(icu|los|stay|disch)")
_MOST_DOUBTED = 4  # Codes that are each read another way on their own: a budget of time.
VisitTimes = Float[np.ndarray, " visits"]


def follow_event(timeline: Timeline) -> Followed:
    """Only the visits during follow-up are kept. Times count from each patient's first."""
    visits, cells = with_idle_rows(timeline), timeline.cells
    flag, episode = cells.roles["event"][0], visits.episode
    start, stop, unit = _clocks(visits)
    codes = happenings(flag, cells.layout, cells.decimal, cells.findings.guesses)
    if _OF_A_STAY.search(words_of(f"{flag.name} {cells.roles['event_time'][0].name}")):
        codes = _with_discharges(cells, codes)
    time, end = _ends(visits, codes, start, stop)
    if np.mean(time < 0) > 0.5 or ((time < 0).any() and "time" not in cells.roles):
        raise cells.roles["event_time"][0].error(
            visits.steps[visits.last[time < 0][0]],
            "{} is before the patient's first decision. Give both times on the same clock.",
        )
    until = _until(cells, time, end, unit)
    left = time
    if "(left)" in cells.roles:
        left = exact_times(cells.roles["(left)"], ".", None, cells.site)[0][
            visits.steps[visits.last]
        ]
        left = np.fmin(time, left / until.scale)
    # An event at the very end still counts, as it does for Kaplan and Meier.
    is_past = (time > until.amount) | (time == until.amount) & (end != End.EVENT)
    end = np.where(is_past, np.where(left < until.amount, End.FREE, End.COMPLETED), end)
    left, kept = np.minimum(left, until.amount), time >= 0
    # A lost patient's last visit may be why they were lost.
    is_parting = (start == left[episode]) & (end == End.LOST)[episode] & _follows(visits)
    during = kept[episode] & ((start < left[episode]) | is_parting | ~_follows(visits))
    dropped, is_late = kept[episode] & ~during, start >= time[episode]
    ignored = cells.findings.ignored
    ignored["patients not followed after their first decision"] = int((~kept).sum())
    ignored["visits at or after the event or censoring"] = int((dropped & is_late).sum())
    ignored["visits at or after env.follow_up"] = int((dropped & ~is_late).sum())

    unclear = {
        code: ((_most(visits, rows[visits.steps] * 1.0) > 0) & (end == End.LOST))[kept]
        for code, rows in codes.unclear.items()
    }
    visits, start = visits.keeping(during), start[during]
    stop = np.roll(start, -1)
    stop[visits.last] = left[kept]
    stop = np.where(is_parting[during], np.nextafter(stop, np.inf), stop)
    aim = Aim(flag.name, cells.layout.survival, sign_of(cells.layout), *until)
    step = np.arange(len(start), dtype=np.int32)
    spells = FollowUp(visits.bounds, step, start, stop, 0 * stop, end[kept], aim, time[kept])
    spells = replace(spells, doubts=_doubts(cells, unclear) + _last_contacts(visits)).paid()
    return Followed(visits, timeline.acting[visits.steps], spells)


def _with_discharges(cells: LogCells, codes: Happenings) -> Happenings:
    """For death in hospital, a flag's no may mean that the patient left alive."""
    flag = cells.roles["event"][0]
    if not names_death(flag.name) or codes.free.any() or cells.layout.window:
        return codes
    places, names = values.labels(flag, cells.decimal)
    others = {name: (places == i) & ~codes.event for i, name in enumerate(names) if name != LOST}
    return codes._replace(unclear=others)


def _last_contacts(visits: Timeline) -> tuple[Doubt, ...]:
    """In a table of events, a record may stop without any code that closes it."""
    if "(open)" not in visits.cells.roles:
        return ()
    is_open = values.parse(visits.cells.roles["(open)"][0], ".")[visits.steps[visits.last]] > 0
    if is_open.mean() < _MANY_OPEN:
        return ()
    finding = f"{is_open.sum():,} records have no closing code, and are lost at their last event."
    advice = (
        "Give each an event such as end_of_follow_up on the last day that the event would have "
        "been known, which for a registry is its closing date."
    )
    visits.cells.findings.cautions.append(Caution("last contact", finding, advice))
    reading = "the event would have been known after a patient's last contact"
    return (Doubt(is_open, End.FREE, reading, advice),)


def _follows(visits: Timeline) -> np.ndarray:
    """Whether the visit before is the same patient's."""
    return np.diff(visits.episode, prepend=-1) == 0


def _most(visits: Timeline, of: VisitTimes) -> PerPatient:
    return np.fmax.reduceat(of, visits.bounds[:-1])


def _least(visits: Timeline, of: VisitTimes) -> PerPatient:
    return np.fmin.reduceat(of, visits.bounds[:-1])


def _doubts(cells: LogCells, unclear: dict[str, Episodic]) -> tuple[Doubt, ...]:
    """A code that is not mapped is read as a loss, and a gain must hold without that guess."""
    names = sorted(
        (code for code in unclear if unclear[code].any()), key=lambda c: -unclear[c].sum()
    )
    if not names:
        return ()
    column = cells.roles.get("(code)", cells.roles["event"])[0].name
    advice = (
        f"In env.relabel, under {column}, make each such code free if the event can no longer "
        f"happen, or else lost, as in '{{{column}:{{{names[0]}:free}}}}'."
    )
    everyone = np.any([unclear[code] for code in names], axis=0)
    finding = f"{everyone.sum():,} patients whose {column} is {listed(names, 8)} are read as lost."
    cells.findings.cautions.append(Caution("endings", finding, advice))
    groups = {code: unclear[code] for code in names[:_MOST_DOUBTED]} | {listed(names, 8): everyone}
    doubts = [
        Doubt(who, End.FREE, f"{c} means free of the event", advice) for c, who in groups.items()
    ]
    fatal = [code for code in names[:_MOST_DOUBTED] if names_death(code)]
    if sign_of(cells.layout) > 0:  # Nobody would call it a gain to die before the event.
        doubts += [Doubt(unclear[c], End.EVENT, f"{c} counts as the event", advice) for c in fatal]
    return tuple(doubts)


def _clocks(visits: Timeline) -> tuple[VisitTimes, VisitTimes, str]:
    """Each visit's time and its event time, since the first visit, and their unit if known."""
    cells = visits.cells
    column, rows = cells.roles["event_time"][0], visits.steps
    stop, kind = exact_times([column], cells.decimal, cells.file.dayfirst, cells.site)
    given = span_of(cells.layout.follow_up or 1)
    if kind == "number" and given.unit:
        raise InputError(
            f"{cells.name}: {column.name} holds plain numbers, so give env.follow_up as a number "
            "in their unit."
        )
    unit = "" if kind == "number" else given.unit or "d"
    stop = stop[rows] / Span(1, unit).scale
    is_single = len(rows) == len(visits.ids)
    is_named = bool(cells.layout.columns.time)
    if "time" not in cells.roles or (is_single and not is_named and kind != "date"):
        return _without_clock(visits, stop, kind == "date"), stop, unit
    clock = cells.roles["time"][0]
    start, own = exact_times(cells.roles["time"], cells.decimal, cells.file.dayfirst, cells.site)
    if own != kind and own != "date":
        raise InputError(
            f"{cells.name}: {clock.name} holds {own}s and {column.name} holds {kind}s. Give both "
            "on the same clock."
        )
    if own == "number" and len({_unit_in(clock.name), _unit_in(column.name)} - {None}) > 1:
        raise InputError(
            f"{cells.name}: {clock.name} and {column.name} name different units. Give both in one "
            "unit, and rename the column."
        )
    start = start[rows]
    origin = start[visits.bounds[:-1]][visits.episode]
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


def _unit_in(name: str) -> str | None:
    found = re.search(r"\b(minute|hour|day|week|month|year)s?\b", words_of(name))
    return found and found[1]


def _without_clock(visits: Timeline, stop: VisitTimes, is_date: bool) -> VisitTimes:
    """Each row starts where the one before it stopped, as with a row for each recurrence."""
    cells, follows = visits.cells, _follows(visits)
    name = cells.roles["event_time"][0].name
    start = np.where(follows, np.roll(stop, 1), 0)
    # If the action changes, a row's time could as well be when its action began.
    action = values.combine([column.codes[visits.steps] for column in cells.roles["action"]])
    is_plain = cells.layout.columns.time is False or not np.diff(action)[follows[1:]].any()
    is_chained = is_plain and (stop >= start)[follows].all()
    if is_date or follows.any():
        refuse_stacked(cells, is_stuck=is_date or not is_chained)
    if is_date or not is_chained or (follows.any() and (stop == start)[follows].mean() > 0.5):
        raise InputError(
            f"{cells.name}: nothing says when each row's decision was made. Name the column of "
            f"visit or start times, on the same clock as {name}, with env.columns.time."
            + (_first_only(visits) if is_plain and follows.any() and not is_date else "")
        )
    return start


def _first_only(visits: Timeline) -> str:
    """Where each recurrence is timed from the one before, only the first row counts."""
    is_first, opening = ~_follows(visits), " If each row is a recurrence, keep only the earliest"
    for column in visits.cells.unused:
        codes = column.codes[visits.steps]
        if ((codes == codes[0]) == is_first).all():
            return f"{opening}, with 'env.where={{{column.name}:{column.texts[codes[0]]}}}'."
    return f"{opening} of each patient."


def _ends(
    visits: Timeline, codes: Happenings, start: VisitTimes, stop: VisitTimes
) -> tuple[PerPatient, np.ndarray]:
    """When each patient's record ends, and how."""
    cells, rows, episode, follows = visits.cells, visits.steps, visits.episode, _follows(visits)
    flag, time, first = cells.roles["event"][0], cells.roles["event_time"][0], visits.bounds[:-1]
    is_blank = values.is_blank(flag, cells.decimal)[rows]
    if (unknown := _least(visits, is_blank * 1.0) > 0).any():
        raise flag.error(
            rows[first[unknown][0]],
            "nothing says whether the patient had the event. If an empty cell means no, set "
            f"'env.relabel={{{flag.name}:{{NA:0}}}}'. If it means unknown, relabel it "
            "as lost instead.",
        )
    happened, freed = codes.event[rows], codes.free[rows]
    event, free = (_most(visits, each * 1.0) > 0 for each in (happened, freed))
    end, how = _most(visits, stop), np.select([event, free], [End.EVENT, End.FREE], End.LOST)
    if np.isnan(end).any():
        until, is_number = (
            cells.layout.follow_up,
            not np.isinf(values.parse(time, cells.decimal)).any(),
        )
        value = f"{until:g}" if is_number and isinstance(until, float) else "THAT_TIME"
        key = f"'env.relabel={{{time.name}:{{NA:{value}}}}}'"
        raise time.error(
            rows[first[np.isnan(end)][0]],
            "the time is missing. A patient without the event needs the time when last seen."
            + f" If all of them were followed to the end, set {key}."
            * (not (np.isnan(end) & event).any()),
        )
    varies = _least(visits, stop) < end
    if not varies.any():
        # Visits may go on after an event, but not after the patient was last seen.
        is_later = follows & ~event[episode]
        if (is_late := is_later & (start > end[episode])).sum() > max(is_later.sum() / 2, _FEW):
            raise time.error(
                rows[is_late][0],
                "the patient was last seen at {}, yet most visits come after that. Give the times "
                "of visits and of the event in one unit.",
            )
        return end, how
    later, stopped = start[1:], np.where(follows[1:], stop[:-1], np.nan)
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
    if (happened == event[episode]).all() and (freed == free[episode]).all():
        return end, how  # A fact about the patient, copied to each row.
    when, spared = (_least(visits, np.where(each, stop, np.nan)) for each in (happened, freed))
    return np.fmin(end, np.fmin(when, spared)), np.where(spared < when, End.FREE, how)


def _until(cells: LogCells, end: PerPatient, how: np.ndarray, unit: str) -> Span:
    event, is_complete = how == End.EVENT, (how != End.LOST).all()
    if cells.layout.follow_up is None:
        raise InputError(
            f"{cells.name}: say until when the event counts. A quarter of the patients were "
            f"followed long enough for env.follow_up={supported(end, unit)}."
        )
    until = Span(span_of(cells.layout.follow_up).amount, unit)
    reaching = ((end >= until.amount) | (how == End.FREE)).sum()
    if not reaching and not is_complete and not cells.may_wait:
        raise InputError(
            f"{cells.name}: nobody was followed for {until}; the longest is {end.max():g}{unit}. "
            f"The data support env.follow_up={supported(end, unit)}."
        )
    if reaching < min(_FEW, len(end) / 4) and not is_complete:
        cells.findings.warnings.append(
            f"only {reaching} patients were followed for {until}. The data support "
            f"env.follow_up={supported(end, unit)}."
        )
    if not (event & (end <= until.amount)).any():
        cells.findings.warnings.append(f"nobody has the event by {until}. Check env.columns.event.")
    return until
