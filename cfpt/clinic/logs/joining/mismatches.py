"""A source in other words or units would lend its patients to the wrong question."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cfpt.clinic.logs.columns.names import listed, plain
from cfpt.clinic.logs.joining.vocabulary import Log
from cfpt.data import Counts, Episodes, Space
from cfpt.data.claims import Aim
from cfpt.data.sites import SiteSummary
from cfpt.data.units import FEWEST, Moments, is_other_unit, moments_of
from cfpt.errors import InputError

_FEWEST_AT_A_SITE = 30  # Patients, to say what is typical of them.
_OTHER_OUTCOME, _OTHER_DOSE = 6, 10  # A unit changes an outcome's spread and a dose by more.


class _Typical(NamedTuple):
    moments: list[Moments | None]  # For each state column.
    levels: list[list[str]]
    deviation: float  # Of the outcome.
    scatter: float = np.nan  # Its mean absolute deviation, which a long tail moves less.


def check_sources(
    sources: Sequence[Log],
    parts: Sequence[Episodes | Counts],
    target: Log,
    own: Episodes,
    space: Space,
) -> None:
    """Refuses the first mismatch."""
    spells, ours, linked = own.followed(space), _of_rows(own, space), _linked(sources, target)
    is_risk = spells.aim.is_timed or np.isin(np.abs(own.returns), (0, 1)).all()
    for source, data in zip(sources, parts, strict=True):
        if linked.isdisjoint(source.actions):
            raise InputError(
                f"{source.name} has the actions {listed(source.actions, 8)}, and {target.name} has "
                f"{listed(target.actions, 8)}. Spell them alike with env.relabel, or leave that "
                "source out."
            )
        for site in source.sites:
            _check_aim(source, site.aim, spells.aim)
        if not spells.is_pending:
            _check_decisions(source, target)
        _check_doses(source, target)
        for name, theirs in _typical_of(source, data, space):
            _check_columns(theirs, ours, space, (name, target.name))
            small, large = sorted([theirs.deviation, ours.deviation])
            may_be_rare = spells.aim.is_timed or (is_risk and large <= 0.5)
            least, most = np.sort([theirs.scatter, ours.scatter])
            is_alike = most < _OTHER_OUTCOME * least
            if 0 < small * _OTHER_OUTCOME < large and not (may_be_rare or is_alike):
                raise InputError(
                    f"{spells.aim.name} varies by about {theirs.deviation:.2g} in {name} and "
                    f"{ours.deviation:.2g} in {target.name}. Give it in one unit."
                )


def _typical_of(
    source: Log, data: Episodes | Counts, space: Space
) -> Iterator[tuple[str, _Typical]]:
    """One site in other units would hardly move the figures of a file that holds many."""
    yield from ((source.name, _of_summary(site)) for site in source.sites)
    if isinstance(data, Episodes) and len(data):
        yield source.name, _of_rows(data, space)
        names, sizes = np.unique_counts(np.asarray(() if data.site is None else data.site, str))
        for name in names[sizes >= _FEWEST_AT_A_SITE] if len(names) > 1 else ():
            typical = _of_rows(data.take(np.flatnonzero(data.site == name)), space)
            yield f"site {name}", typical._replace(levels=[[]] * len(typical.levels))


def _linked(sources: Sequence[Log], target: Log) -> set[str]:
    """The actions that some chain of sources compares with the target's."""
    linked = set(target.actions)
    for _ in sources:
        linked = linked.union(*(each.actions for each in sources if linked & set(each.actions)))
    return linked


def _check_aim(source: Log, theirs: Aim, ours: Aim) -> None:
    if theirs.is_timed != ours.is_timed or (
        ours.is_timed and (theirs.measure, theirs.until) != (ours.measure, ours.until)
    ):
        raise InputError(
            f"{source.name} summarises the {theirs.in_words}, and the target's outcome is the "
            f"{ours.in_words}. Have it exported with the same env.follow_up and env.survival."
        )
    # An early decision's effect counts on the best later ones, and those depend on the goal.
    if theirs.sign != ours.sign and source.has_several_decisions:
        raise InputError(
            f"{source.name} summarises several decisions under the opposite goal. Have it exported "
            "with the same env.goal."
        )
    if plain(theirs.name) != plain(ours.name):
        raise InputError(
            f"{source.name} summarises {theirs.name}, and the target's outcome is {ours.name}. If "
            "those are the same, and coded alike, give the target's column that name."
        )


def _check_decisions(source: Log, target: Log) -> None:
    """A few target patients may all have ended early by chance. Rows whose state holds the stage,
    as a wide table's does, say which decision each one is."""
    if "stage" in source.features and source.steps:
        return
    is_several = source.has_several_decisions
    if is_several != target.has_several_decisions and (
        target.n_episodes >= FEWEST or not is_several
    ):
        one, several = (target, source) if is_several else (source, target)
        raise InputError(
            f"Each patient has one decision in {one.name}, and several in {several.name}, so an "
            "action's effect means something else. Give both the same env.columns.episode, or "
            "leave that source out."
        )


def _check_doses(source: Log, target: Log) -> None:
    columns = target.scheme.doses or (), source.usual_doses, target.usual_doses
    for dose, theirs, ours in zip(*columns, strict=False):
        if 0 < min(theirs, ours) * _OTHER_DOSE < max(theirs, ours):
            raise InputError(
                f"{dose.name} is about {theirs:.3g} in {source.name} and {ours:.3g} in "
                f"{target.name}. Give it in one unit."
            )


def _check_columns(theirs: _Typical, ours: _Typical, space: Space, names: tuple[str, str]) -> None:
    for place, column in enumerate(space.columns[: len(theirs.moments)]):
        first, second = theirs.moments[place], ours.moments[place]
        if first and second and is_other_unit(first, second):
            raise InputError(
                f"{column.name} is about {first.centre:.3g} in {names[0]} and "
                f"{second.centre:.3g} in {names[1]}. Check its units. Give it in one unit, or "
                "leave it out of env.columns.state."
            )
        # A column with one level at a site may well describe that site.
        given, own = theirs.levels[place], ours.levels[place]
        if min(len(given), len(own)) > 1 and set(given).isdisjoint(own):
            raise InputError(
                f"{column.name} is {listed(given, 4)} in {names[0]}, and {listed(own, 4)} in "
                f"{names[1]}. Spell them alike with env.relabel, or leave it out of "
                "env.columns.state."
            )


def _of_summary(site: SiteSummary) -> _Typical:
    return _Typical(
        [Moments(each.mean, each.spread) if each.spread else None for each in site.columns],
        [list(each.shares) for each in site.columns],
        site.deviation * (site.evidence.patients >= FEWEST),
    )


def _of_rows(log: Episodes, space: Space) -> _Typical:
    seen = [
        (c.levels, x[~np.isnan(x)])
        for c, x in zip(space.columns, space.rows_of(log).T, strict=True)
    ]
    known = log.returns[~log.followed(space).lost]
    return _Typical(
        [None if levels else moments_of(own) for levels, own in seen],
        [[levels[int(k)] for k in np.unique(own)] if levels else [] for levels, own in seen],
        known.std() if len(known) >= FEWEST else 0,
        np.abs(known - np.median(known)).mean() if len(known) else np.nan,
    )
