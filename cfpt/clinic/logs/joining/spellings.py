"""Spell the labels of states and actions alike, within each log and between them."""

from dataclasses import replace

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.spellings import respelt
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.joining.vocabulary import Log
from cfpt.clinic.logs.rows.timeline import Timeline

_MOST_LABELS = 200  # Among more, the values are ids or numbers, in which case may matter.


def spelt_alike(timelines: list[Timeline], summaries: list[Log]) -> list[Timeline]:
    """The target comes first. A summary's spellings cannot change, so they win."""
    roles = [{role: list(own) for role, own in each.cells.roles.items()} for each in timelines]
    for group in (("action",), ("state", "next_state")):
        for place in range(min(len(each[group[0]]) for each in roles)):
            lists = [each[role] for each in reversed(roles) for role in group[::-1] if role in each]
            lists = [each for each in lists if place < len(each) and _has_words(each[place])]
            fixed = (label for each in summaries for label in _labels(each, group[0], place))
            columns, new = respelt([each[place] for each in lists], fixed)
            for each, column in zip(lists, columns, strict=True):
                each[place] = column
            if changes := [f"{old} as {usual}" for old, usual in new.items()]:
                timelines[0].cells.findings.notes.append(f"read {listed(changes, 8)}")
    pairs = zip(timelines, roles, strict=True)
    return [replace(each, cells=replace(each.cells, roles=own)) for each, own in pairs]


def _has_words(column: LogColumn) -> bool:
    return column.is_text and len(values.sample(column).distinct) <= _MOST_LABELS


def _labels(summary: Log, role: str, place: int) -> list[str]:
    if role == "action":
        return [part for each in summary.actions for part in each.split("|")[place : place + 1]]
    if readings := summary.scheme.readings:
        return [level for each in readings[place : place + 1] for level in each.levels or ()]
    live = (state for state in summary.states if state.kind != "outcome")
    shares = (each.shares for site in summary.sites for each in site.columns[place : place + 1])
    return [
        *(v for state in live for v in state.values[place : place + 1]),
        *(k for s in shares for k in s),
    ]
