"""From a table of events to one with a row per decision, which is then read like any other."""

from dataclasses import replace
from typing import Any

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, LogTable
from cfpt.clinic.logs.columns.names import listed, matching
from cfpt.clinic.logs.layouts.events import EventTable, Series, read_events
from cfpt.clinic.logs.layouts.spare import spare_columns
from cfpt.clinic.logs.layouts.stay_outcomes import rewarded, survival
from cfpt.clinic.logs.layouts.stays import stays_of
from cfpt.clinic.logs.layouts.windows import Windows, action_columns, fact_column, state_columns
from cfpt.clinic.logs.options import Columns, Layout, LogFile
from cfpt.clinic.logs.spans import Span
from cfpt.data import limits
from cfpt.errors import InputError

_WITHOUT_MEANING = ("next_state", "censored", "propensity", "event_time", "count")
_MOST_LISTED = 30


def decisions_of(
    table: LogTable, file: LogFile, layout: Layout, site: str
) -> tuple[LogTable, Layout]:
    events, given = read_events(table, file, layout, site), layout.columns
    _check_keys(events)
    read = (f"{role}={'+'.join(c.name for c in group)}" for role, group in events.roles.items())
    notes, warnings = [f"{len(events.time):,} events: {', '.join(read)}"], list(table.warnings)
    if others := [column.name for column in events.others]:
        notes.append(f"not used: {listed(others, _MOST_LISTED)}")
    actions = [events.series(name, "env.columns.action") for name in given.action or ()]
    stays = stays_of(events, actions, notes)

    def note(role: str, series: Series, use: str) -> None:
        untimed = f" and {series.untimed:,} left out for having no time" * bool(series.untimed)
        notes.append(f"{role} {series.name}, {len(series):,} events{untimed}: {use}")
        if bounds := [text for text in series.unread if any(map(str.isdigit, text))]:
            raise InputError(
                f"{table.name}: {series.name} has text among its numbers: {listed(bounds, 8)}. "
                f'Give each a number, as in "env.relabel={{{series.name}:{{TEXT:NUMBER}}}}".'
            )
        if series.unread:
            notes.append(f"{series.name} is missing where it says {listed(series.unread, 8)}")

    role = "event" if given.event else "reward"
    series = events.series(getattr(given, role)[0], f"env.columns.{role}")
    outcome = survival(stays, series, notes) if given.event else rewarded(stays, series)
    note(role, series, outcome.use)
    windows = outcome.windows
    limits.check(table.name, "state columns", len(given.state or ()), "Name fewer codes.")
    width = 2 * (len(given.state or ()) + len(given.action or ()))
    limits.check(table.name, "cells", len(windows.patient) * width, "Use a longer env.window.")

    roles = {role: [column] for role, column in outcome.roles.items()}
    settled, start = windows.landmarks, windows.elapsed
    assert settled is not None
    if given.event:
        start = start + settled[np.round(start / stays.width.length).astype(int)] * (start > 0)
    roles |= {"state": [], "action": [], "time": [stays.clock("(start)", windows, start)]}
    if settled.any():
        first, last = (
            Span(round(t / stays.width.scale, 3), stays.width.unit)
            for t in (settled[0], settled.max())
        )
        notes.append(
            f"a window's action counts once it is settled, {first} into the first and up to {last} "
            "into the others; a record that ends sooner belongs to the window before"
        )
    if (outcome.early & (windows.counts > 0)).any():
        roles["(early)"] = [windows.column("(early)", outcome.early[windows.patient] * 1)]
    ages, previous = [], []
    for series in actions:
        (column, *earlier), use = action_columns(windows, series, _how(layout, series.name))
        roles["action"].append(column)
        previous += earlier
        note("action", series, use)
    for name in given.state or ():
        series = events.series(name, "env.columns.state")
        is_taken = matching([*(given.action or ()), *(given.reward or given.event or ())], name)
        if series.is_fact and is_taken:
            raise InputError(f"{name} has no time, so it cannot be in env.columns.state as well.")
        columns, use = state_columns(windows, series, f"last_{name}" if is_taken else name)
        roles["state"] += columns
        ages += columns[1:]
        if ties := windows.n_ties(series):
            use += f"; {ties:,} at a decision's very time count as after it"
        note("state", series, use)
    roles["state"] += previous
    roles |= _about_patients(events, windows)
    notes += _passed_over(events, windows, warnings)

    derived = {role: roles.pop(role) for role in list(roles) if role.startswith("(")}
    derived["(made)"] = [*ages, *previous]
    if site == "target" or not layout.randomised:
        derived["(unused)"] = spare_columns(events, windows, actions, roles["action"][0], warnings)
    names = {role: tuple(column.name for column in group) for role, group in roles.items()}
    absent: dict[str, Any] = dict.fromkeys((*_WITHOUT_MEANING, "terminal", "site"), False)
    told = {
        "continuous": (*(given.continuous or ()), *(age.name for age in ages)),
        "discrete": given.discrete,
    }
    read_as = {"columns": Columns(**absent | names | told), "relabel": None, "padding": False}
    made = list({column.name: column for group in roles.values() for column in group}.values())
    return (
        replace(
            table,
            columns=made,
            warnings=tuple(warnings),
            notes=(*table.notes, *notes),
            derived=derived,
        ),
        layout.model_copy(update=read_as | outcome.settings),
    )


def _check_keys(events: EventTable) -> None:
    layout, given = events.layout, events.layout.columns
    for role in ("state", "action", "event" if given.event else "reward"):
        if not getattr(given, role):
            raise InputError(
                f"{events.name}: name the code of the {role} with env.columns.{role}"
                f"{', or of an event such as death with env.columns.event' * (role == 'reward')}. "
                f"The codes are: {listed(events.code.names)}."
            )
    if len(given.event or given.reward or ()) > 1:
        raise InputError("The outcome is one code. Merge several with 'env.relabel={code:{A:B}}'.")
    keys = [f"columns.{role}" for role in _WITHOUT_MEANING if getattr(given, role)]
    keys += ["action_row"] * (layout.action_row != "same")
    if keys:
        raise InputError(f"env.{keys[0]} does not apply to a table of events. Leave it out.")
    for name in layout.combine if isinstance(layout.combine, dict) else ():
        if not matching(given.action or (), name):
            raise InputError(f"env.combine names {name}, which is not in env.columns.action.")


def _how(layout: Layout, name: str) -> str:
    if isinstance(layout.combine, str):
        return layout.combine
    return next((how for code, how in layout.combine.items() if matching([name], code)), "auto")


def _about_patients(events: EventTable, windows: Windows) -> dict[str, list[LogColumn]]:
    """A site or a cluster is a column of the table, or else a code."""
    rows = events.examples[windows.patient]
    roles: dict[str, list[LogColumn]] = {}
    for role in ("episode", "site", "cluster"):
        names = getattr(events.layout.columns, role)
        if role in events.roles:
            roles[role] = [column.take(rows) for column in events.roles[role]]
        elif names and (events.site == "target" or events.places(names[0])):
            roles[role] = [fact_column(windows, events.series(names[0], f"env.columns.{role}"))]
    for column in events.roles.get("cluster", ()):
        codes = values.labels(column, ".").codes
        column.refuse(
            codes != codes[events.examples][events.patient],
            "{} is not the patient's only cluster. Give all their rows the same one.",
        )
    return roles


def _passed_over(events: EventTable, windows: Windows, warnings: list[str]) -> list[str]:
    layout, named = events.layout, events.named
    header = [column.name for group in events.roles.values() for column in group]
    for name in layout.relabel or ():
        if events.site == "target" and not matching([*named, *header], name):
            warnings.append(f"env.relabel changes nothing, as {name} is not used.")
    counts = np.bincount(events.code.codes)
    unused = [f"{events.code.names[i]} ({counts[i]:,})" for i in events.unused]
    notes = [f"codes that only show that the patient was seen: {listed(unused, _MOST_LISTED)}"]
    idle = np.count_nonzero(windows.counts == 0)
    return notes * bool(unused) + [f"{idle:,} patients have no decision, and are left out"] * bool(
        idle
    )
