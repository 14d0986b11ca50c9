"""A source in other words or units would lend its patients to the wrong question."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cfpt.data import Counts, Episodes, Space
from cfpt.data.aim import MISMATCH, Aim, Caution
from cfpt.data.sites import SiteSummary
from cfpt.errors import InputError
from cfpt.logs.columns.names import listed, plain
from cfpt.logs.joining.vocabulary import Log

_FEWEST = 10  # Patients, to say what is typical of them.
# A unit changes a measurement, an outcome's spread and a dose by more than these factors.
_OTHER_UNIT, _OTHER_OUTCOME, _OTHER_DOSE = 1.5, 6, 10
Moments = tuple[float, float]  # A centre and a spread.
Found = Iterator[Caution]


class _Typical(NamedTuple):
    moments: list[Moments | None]  # For each state column.
    levels: list[list[str]]
    deviation: float  # Of the outcome.


def check_sources(
    sources: Sequence[Log],
    parts: Sequence[Episodes | Counts],
    target: Log,
    own: Episodes,
    space: Space,
) -> tuple[Caution, ...]:
    """Refuses a mismatch. That of a lone source is only a caution, if past releases accepted it."""
    aim, ours, linked = own.followed(space).aim, _of_rows(own, space), _linked(sources, target)
    is_yes_or_no = np.isin(np.abs(own.returns), (0, 1)).all()

    def found(source: Log, data: Episodes | Counts) -> Found:
        names = source.name, target.name
        if linked.isdisjoint(source.actions):
            theirs, given = listed(source.actions, 8), listed(target.actions, 8)
            yield _mismatch(
                f"{source.name} has the actions {theirs}, and {target.name} has {given}.",
                "Spell them alike with env.relabel, or leave that source out.",
            )
        for site in source.sites:
            yield from _other_aim(source, site.aim, aim)
        yield from _other_doses(source, target)
        rows = [_of_rows(data, space)] if isinstance(data, Episodes) and len(data) else []
        for typical in (*map(_of_summary, source.sites), *rows):
            yield from _other_columns(typical, ours, space, names)
            small, large = sorted([typical.deviation, ours.deviation])
            is_risk = aim.is_timed or (is_yes_or_no and large <= 0.5)  # It may be rare at one site.
            if 0 < small * _OTHER_OUTCOME < large and not is_risk:
                yield _mismatch(
                    f"{aim.name} varies by about {typical.deviation:.2g} in {source.name} and "
                    f"{ours.deviation:.2g} in {target.name}.",
                    "Give it in one unit.",
                )

    cautions: list[Caution] = []
    for source, data in zip(sources, parts, strict=True):
        cautions += found(source, data)
        if cautions and (len(sources) > 1 or source.sites):
            raise InputError(str(cautions[0]))
        for site in source.sites[:1]:
            if plain(site.aim.name) != plain(aim.name):
                cautions.append(_other_outcome(source, site.aim, aim))
                if len(sources) > 1 or site.aim.sign != aim.sign:
                    raise InputError(str(cautions[0]))
    return tuple(cautions)


def _mismatch(finding: str, advice: str, column: str = "") -> Caution:
    return Caution(MISMATCH, finding, advice, column=column)


def _linked(sources: Sequence[Log], target: Log) -> set[str]:
    """The actions that some chain of sources compares with the target's."""
    linked = set(target.actions)
    for _ in sources:
        linked = linked.union(*(each.actions for each in sources if linked & set(each.actions)))
    return linked


def _other_outcome(source: Log, theirs: Aim, ours: Aim) -> Caution:
    return _mismatch(
        f"{source.name} summarises {theirs.name}, and the target's outcome is {ours.name}.",
        "If those are the same, and coded alike, give the target's column that name.",
    )


def _other_aim(source: Log, theirs: Aim, ours: Aim) -> Found:
    if theirs.is_timed != ours.is_timed or (
        ours.is_timed and (theirs.measure, theirs.until) != (ours.measure, ours.until)
    ):
        yield _mismatch(
            f"{source.name} summarises the {theirs.in_words}, and the target's outcome is the "
            f"{ours.in_words}.",
            "Have it exported with the same env.follow_up and env.survival.",
        )
    # An early decision's effect counts on the best later ones, and those depend on the goal.
    if theirs.sign != ours.sign and source.has_several_decisions:
        yield _mismatch(
            f"{source.name} summarises several decisions under the opposite goal.",
            "Have it exported with the same env.goal.",
        )


def _other_doses(source: Log, target: Log) -> Found:
    columns = target.scheme.doses or (), source.usual_doses, target.usual_doses
    for dose, theirs, ours in zip(*columns, strict=False):
        if 0 < min(theirs, ours) * _OTHER_DOSE < max(theirs, ours):
            yield _mismatch(
                f"{dose.name} is about {theirs:.3g} in {source.name} and {ours:.3g} in "
                f"{target.name}.",
                "Give it in one unit.",
            )


def _other_columns(theirs: _Typical, ours: _Typical, space: Space, names: tuple[str, str]) -> Found:
    for place, column in enumerate(space.columns[: len(theirs.moments)]):
        first, second = theirs.moments[place], ours.moments[place]
        if first and second and _is_other_unit(first, second):
            yield _mismatch(
                f"{column.name} is about {first[0]:.3g} in {names[0]} and {second[0]:.3g} in "
                f"{names[1]}.",
                "Check its units. Give it in one unit, or leave it out of env.columns.state.",
                column.name,
            )
        # A column with one level at a site may well describe that site.
        given, own = theirs.levels[place], ours.levels[place]
        if min(len(given), len(own)) > 1 and set(given).isdisjoint(own):
            yield _mismatch(
                f"{column.name} is {listed(given, 4)} in {names[0]}, and {listed(own, 4)} in "
                f"{names[1]}.",
                "Spell them alike with env.relabel, or leave it out of env.columns.state.",
                column.name,
            )


def _of_summary(site: SiteSummary) -> _Typical:
    return _Typical(
        [(each.mean, each.spread) if each.spread else None for each in site.columns],
        [list(each.shares) for each in site.columns],
        site.deviation * (site.evidence.patients >= _FEWEST),
    )


def _of_rows(log: Episodes, space: Space) -> _Typical:
    """By medians, which a few mistyped values do not move."""

    def moments(values: np.ndarray) -> Moments | None:
        if len(values) < _FEWEST:
            return None
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
        return (middle, (high - low) / 2) if high > low else None

    seen = [
        (c.levels, x[~np.isnan(x)])
        for c, x in zip(space.columns, space.rows_of(log).T, strict=True)
    ]
    known = log.returns[~log.followed(space).lost]
    return _Typical(
        [None if levels else moments(own) for levels, own in seen],
        [[levels[int(k)] for k in np.unique(own)] if levels else [] for levels, own in seen],
        known.std() if len(known) >= _FEWEST else 0,
    )


def _is_other_unit(first: Moments, second: Moments) -> bool:
    """Most values of each lie outside the other's, and by more than patients usually differ."""
    small, large = sorted([abs(first[0]), abs(second[0])])
    is_apart = abs(first[0] - second[0]) > 1.64 * (first[1] + second[1])
    return is_apart and large > _OTHER_UNIT * small
