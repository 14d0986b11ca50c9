"""Several source files: one scheme for all, their rows end to end, and where they do not match."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cfpt.data import Counts, Episodes, FollowUp, Reading, Space
from cfpt.data.aim import Aim
from cfpt.data.follow_up import Early
from cfpt.data.labels import natural_order
from cfpt.errors import InputError
from cfpt.logs.columns.names import listed
from cfpt.logs.features.schemes import Scheme, choose_scheme
from cfpt.logs.features.states import logged_levels
from cfpt.logs.joining.vocabulary import Log
from cfpt.logs.rows.timeline import Timeline

_FEWEST = 10  # Patients, to say what is typical of them.
# A unit changes a measurement by more than the first factor, and an outcome's spread by the second.
_OTHER_UNIT, _OTHER_OUTCOME = 1.5, 6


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
        **_stacked(logs, "state", "action", "reward", "next_state", "readings", "final_readings"),
    )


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


def refuse_mismatch(
    source: Log, data: Episodes | Counts, target: Log, own: Episodes, space: Space
) -> None:
    """A source in other words or units would lend its patients to the wrong question."""
    if not set(source.actions) & set(target.actions):
        raise InputError(
            f"{source.name} has the actions {listed(source.actions, 8)}, and {target.name} has "
            f"{listed(target.actions, 8)}. Spell them alike, with env.relabel."
        )
    aim, theirs = own.followed(space).aim, []
    for site in source.sites:
        _refuse_other_aim(source, site.aim, aim)
        moments = [(c.mean, c.spread) if c.spread else None for c in site.columns]
        theirs.append(
            (moments, np.sqrt(site.evidence.variance) * (site.evidence.freedom >= _FEWEST))
        )
    if isinstance(data, Episodes):
        theirs.append(_typical(data, space))
    ours, deviation = _typical(own, space)
    for moments, other in theirs:
        for column, first, second in zip(space.columns, moments, ours, strict=False):
            if first and second and _is_other_unit(first, second):
                raise InputError(
                    f"{column.name} is about {first[0]:.3g} in {source.name} and {second[0]:.3g} "
                    f"in {target.name}. Give it in one unit, or leave it out of env.columns.state."
                )
        # A summary's spread is among like patients, which may well be far the smaller.
        is_smaller = isinstance(data, Episodes) and other * _OTHER_OUTCOME < deviation
        if other and deviation and (is_smaller or deviation * _OTHER_OUTCOME < other):
            raise InputError(
                f"{aim.name} varies by about {other:.2g} in {source.name} and {deviation:.2g} in "
                f"{target.name}. Give it in one unit."
            )


def _refuse_other_aim(source: Log, theirs: Aim, ours: Aim) -> None:
    is_other = theirs.is_timed != ours.is_timed or (
        ours.is_timed and (theirs.measure, theirs.until) != (ours.measure, ours.until)
    )
    if is_other:
        raise InputError(
            f"{source.name} summarises the {theirs.in_words}, and the target's outcome is the "
            f"{ours.in_words}. Have it exported with the same env.follow_up and env.survival."
        )
    # An early decision's effect counts on the best later ones, and those depend on the goal.
    if theirs.sign != ours.sign and source.has_several_decisions:
        raise InputError(
            f"{source.name} summarises several decisions under the opposite goal. Have it "
            "exported with the same env.goal."
        )


def _typical(log: Episodes, space: Space) -> tuple[list[tuple[float, float] | None], float]:
    """Each measurement's median and a robust spread, and the spread of the known outcomes."""

    def moments(values: np.ndarray) -> tuple[float, float] | None:
        if len(values := values[~np.isnan(values)]) < _FEWEST:
            return None
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
        return (middle, (high - low) / 2) if high > low else None

    columns = zip(space.columns, space.rows_of(log).T, strict=True)
    known = log.returns[~log.followed(space).lost]
    deviation = known.std() if len(known) >= _FEWEST else 0
    return [None if column.levels else moments(own) for column, own in columns], deviation


def _is_other_unit(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Most values of each lie outside the other's, and by more than patients usually differ."""
    small, large = sorted([abs(first[0]), abs(second[0])])
    is_apart = abs(first[0] - second[0]) > 1.64 * (first[1] + second[1])
    return is_apart and large > _OTHER_UNIT * small
