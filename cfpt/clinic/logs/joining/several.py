"""Several source files: one scheme for all, and their rows end to end."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cfpt.clinic.logs.features.schemes import Scheme, choose_scheme
from cfpt.clinic.logs.features.states import logged_levels
from cfpt.clinic.logs.joining.vocabulary import Log
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data import Counts, Episodes, FollowUp, Reading
from cfpt.data.follow_up import Early
from cfpt.data.labels import natural_order
from cfpt.errors import InputError


def common_scheme(summaries: Sequence[Log], timelines: Sequence[Timeline]) -> Scheme:
    """A column is a measurement if any file says so. Each summary's own encoding is dropped."""
    for each in summaries[1:]:
        if each.scheme.doses != summaries[0].scheme.doses:
            raise InputError(
                f"{each.name} groups the doses otherwise than {summaries[0].name}. Have both "
                "exported with the same env.cuts."
            )
    own = choose_scheme(timelines)._replace(doses=summaries[0].scheme.doses)
    given = [each.scheme.readings for each in summaries if each.scheme.readings]
    given += [own.readings] if own.readings else []
    if not given:
        return own

    def reading(place: int, name: str) -> Reading:
        if measured := [each[place] for each in given if each[place].levels is None]:
            return replace(measured[-1], name=name)
        levels = {level for t in timelines for level in logged_levels(t, "state", place)}
        for site in (site for each in summaries for site in each.sites):
            levels |= set(site.columns[place].shares)
        return Reading(name, tuple(sorted(levels, key=natural_order)) or None)

    names = [column.name for column in timelines[-1].cells.roles["state"]]
    return own._replace(readings=tuple(reading(*each) for each in enumerate(names)))


def without_counts(summary: Log) -> Log:
    """For tables, counts cannot be added to rows, or to counts over another encoding."""
    return replace(summary, states=[], data=Episodes.none().counts, scheme=Scheme())


def together(logs: Sequence[Log], parts: Sequence[Episodes | Counts]) -> Episodes | Counts:
    """The sources' data in one vocabulary. Each episode keeps its site."""
    rows = [(log, own) for log, own in zip(logs, parts, strict=True) if isinstance(own, Episodes)]
    if len(rows) == 1:
        return rows[0][1]
    if rows:
        names = [log.name if "DataFrame" in log.name else Path(log.name).name for log, _ in rows]
        names = [f"{n} {k + 1}" if names.count(n) > 1 else n for k, n in enumerate(names)]
        return _end_to_end([own for _, own in rows], names)
    counts = [own for own in parts if isinstance(own, Counts) and len(own.state)]
    return sum(counts[1:], counts[0]) if counts else Episodes.none()


def _end_to_end(logs: list[Episodes], names: list[str]) -> Episodes:
    sites, clusters, first = list[np.ndarray](), [], 0
    for log, name in zip(logs, names, strict=True):
        is_taken = log.site is not None and any(np.isin(log.site, own).any() for own in sites)
        if log.site is None:
            sites.append(np.full(len(log), name, object))
        else:
            sites.append(f"{name.partition(' (')[0]} " * is_taken + log.site)
        clusters.append(first + (np.arange(len(log)) if log.cluster is None else log.cluster))
        first = clusters[-1].max() + 1
    has_clusters = any(log.cluster is not None for log in logs)
    spells = [log.follow_up for log in logs if log.follow_up]
    bounds = _bounds(logs)
    steps = np.cumsum([0, *(len(log.state) for log in logs)])
    follow_up = FollowUp(
        bounds=_bounds(spells),
        step=np.concatenate([each.step + n for each, n in zip(spells, steps, strict=False)]),
        aim=spells[0].aim,
        early=Early(),
        **_stacked(spells, "start", "stop", "reward", "end", "event_time", "recorded"),
    )
    return Episodes(
        bounds=bounds,
        ids=tuple(each for log in logs for each in log.ids or ()),
        cluster=np.concatenate(clusters) if has_clusters else None,
        follow_up=follow_up,
        site=np.concatenate(sites),
        unused=_unused(logs),
        garbled=np.concatenate([log.is_garbled for log in logs]),
        **_stacked(logs, "state", "action", "reward", "next_state", "readings", "final_readings"),
    )


def _unused(logs: list[Episodes]) -> dict[str, np.ndarray]:
    """Each file binned its own columns, so each keeps levels of its own."""
    joined = {}
    for name in dict.fromkeys(name for log in logs for name in log.unused):
        own = [log.unused.get(name, np.zeros(len(log.state), np.int32)) for log in logs]
        firsts = np.cumsum([0, *(each.max() + 1 for each in own)])
        joined[name] = np.concatenate([each + n for each, n in zip(own, firsts, strict=False)])
    return joined


def _bounds(parts: Sequence[Episodes | FollowUp]) -> np.ndarray:
    return np.append(0, np.concatenate([np.diff(each.bounds) for each in parts]).cumsum())


def _stacked(parts: Sequence[object], *names: str) -> dict:
    """None for a field that some part lacks, or holds with other columns."""
    fields = {name: [getattr(each, name) for each in parts] for name in names}
    return {
        name: np.concatenate(own)
        if all(each is not None and each.shape[1:] == own[0].shape[1:] for each in own)
        else None
        for name, own in fields.items()
    }
