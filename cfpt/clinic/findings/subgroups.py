"""The policy's gain in groups of patients, by what was known on admission."""

import numpy as np

from cfpt.clinic.doubly_robust.held_out import FEWEST_EFFECTIVE, Basis, HeldOut
from cfpt.clinic.doubly_robust.scores import RISK, estimate
from cfpt.clinic.findings.schema import Subgroup, Subgroups
from cfpt.clinic.policies.guideline import in_words
from cfpt.data import Episodes, Space
from cfpt.data.conditions import Condition, round_limits
from cfpt.data.splits import units_of
from cfpt.evaluation.importance import effective_size

_MOST_LEVELS = 6  # Of a column: a budget of space in the report.


def subgroups(held_out: HeldOut, basis: Basis | None) -> Subgroups | None:
    """Intervals hold together over all groups, and so do the claims that one differs from the
    rest (Bonferroni). A model's weights balance only the whole, so there the advice is partial."""
    share = 1.0 if basis == "weights" else held_out.partial_share
    if share is None:
        return None
    log, space, covered = held_out.log, held_out.nuisances[0].record.space, held_out.covered
    gains, unit = held_out.gains("weights", share), units_of(log)
    nuisances = held_out.nuisances[0]
    weight = nuisances.at_ends(nuisances.weights(held_out.advice, share))
    first, groups = space.rows_of(log)[log.bounds[:-1]], []

    def is_enough(inside: np.ndarray) -> bool:
        return effective_size(np.bincount(unit, weight * inside)) > FEWEST_EFFECTIVE

    for condition in _conditions(space, log):
        inside = condition.holds(first) & covered
        if is_enough(inside) and is_enough(rest := covered & ~inside):
            own, other = (estimate(np.where(part, gains, np.nan), unit) for part in (inside, rest))
            gap = own._replace(mean=own.mean - other.mean, error=np.hypot(own.error, other.error))
            groups.append(
                (condition, inside.sum(), own, gap._replace(freedom=min(own[2], other[2])))
            )
    risk = RISK / max(len(groups), 1)
    rows = [
        Subgroup(
            column=space.columns[condition.column].name,
            group=in_words((condition,), space),
            patients=size,
            gain=own.interval(risk),
            z=gap.mean / (gap.error or np.inf),
            differs=abs(gap.mean) > gap.margin(risk) + 1e-12,
        )
        for condition, size, own, gap in groups
    ]
    return Subgroups(share=share, all=held_out.gain("weights", share).interval(), groups=rows)


def _conditions(space: Space, log: Episodes) -> list[Condition]:
    """A measurement's halves, and a category's commonest levels."""
    conditions = []
    first = space.rows_of(log)[log.bounds[:-1]]
    for place, (column, values) in enumerate(zip(space.columns, first.T, strict=True)):
        if column.levels is None:
            for limit in round_limits(values, 2):
                conditions += [Condition(place, high=limit), Condition(place, low=limit)]
            continue
        levels, counts = np.unique(values[values >= 0].astype(int), return_counts=True)
        commonest = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
        conditions += [Condition(place, (level,)) for level in commonest.tolist()]
    return conditions
