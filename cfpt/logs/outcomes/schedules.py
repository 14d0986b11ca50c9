"""A study's planned visits, which a patient may stop coming to."""

import re
from dataclasses import replace

import numpy as np

from cfpt.data.follow_up import End, by_visit
from cfpt.logs.columns.names import plain
from cfpt.logs.outcomes.visits import Followed
from cfpt.logs.rows.timeline import Timeline

_OF_VISITS = re.compile(r"visit|stage|wave|cycle|timepoint|week|month|year")
# A length is the planned one if this share of records have it, and ten times fewer go beyond.
_MANY, _FEWER = 0.2, 10


def is_scheduled(followed: Followed) -> bool:
    roles = followed.visits.cells.roles
    is_named = any(_OF_VISITS.search(plain(column.name)) for column in roles.get("time", ()))
    return is_named or not followed.decides.all()


def planned_length(visits: Timeline) -> int | None:
    counts = np.bincount(visits.lengths)
    beyond = len(visits.ids) - counts.cumsum()
    planned = np.flatnonzero((counts > _MANY * len(visits.ids)) & (counts > _FEWER * beyond))
    return int(planned[0]) if len(planned) else None


def without_extra_visits(followed: Followed) -> Followed:
    """A sum over more visits than were planned could not be compared with the others."""
    visits, spells = followed.visits, followed.spells
    is_summed = spells.aim.measure == "sum" and np.delete(spells.reward, spells.last).any()
    if not (is_summed and is_scheduled(followed)) or "terminal" in visits.cells.roles:
        return followed
    planned = planned_length(visits) or 1
    if (
        planned == 1
        or visits.cells.layout.ending == "terminal"
        or (kept := spells.visit < planned).all()
    ):
        return followed
    visits.cells.findings.ignored[f"visits beyond the usual {planned} (env.ending=terminal)"] = int(
        (~kept).sum()
    )
    end, visits = (
        np.where(visits.lengths > planned, End.COMPLETED, spells.end),
        visits.keeping(kept),
    )
    own = by_visit(visits.bounds, spells.reward[kept], end)
    return Followed(
        visits, followed.decides[kept], replace(own, aim=spells.aim, early=spells.early)
    )
