"""From the visits of followed patients to their spells and rewards."""

import numpy as np
from jaxtyping import Float

from cfpt.data import Reading
from cfpt.data.follow_up import FollowUp
from cfpt.logs.cells import values
from cfpt.logs.features.profiles import FEW, Profile, measurements
from cfpt.logs.outcomes.survival import Followed
from cfpt.logs.rows.timeline import Timeline

_MOST_LEVELS = 50  # Rarer levels have too few patients to say anything about censoring.


def survival_rewards(timeline: Timeline, followed: Followed) -> Float[np.ndarray, " steps"]:
    if timeline.cells.layout.survival == "time":
        return np.bincount(followed.step, followed.stop - followed.start)
    reward = np.zeros(len(timeline.steps))
    reward[timeline.last] = followed.reached
    return reward


def spells_of(
    timeline: Timeline, followed: Followed, readings: tuple[Reading, ...] | None
) -> FollowUp:
    places = range(len(timeline.cells.roles["state"]))
    recorded = [_recorded(timeline, followed, i, readings[i] if readings else None) for i in places]
    return FollowUp(
        followed.step,
        followed.start,
        followed.stop,
        np.hstack(recorded, dtype=float),
        followed.event,
        followed.until.amount,
        timeline.cells.layout.survival == "time",
    )


def _recorded(
    timeline: Timeline, followed: Followed, place: int, reading: Reading | None
) -> Float[np.ndarray, "spells columns"]:
    """A state column at each visit. A gap takes the patient's last value."""
    cells, profile = timeline.cells, Profile([timeline], "state", place)
    column, rows = cells.roles["state"][place], followed.rows
    if reading:
        is_measured = reading.levels is None
    else:
        is_measured = len(profile.distinct) > FEW and not profile.is_id
        is_measured &= not np.isinf(values.parse(column, cells.decimal)[rows]).any()
    if is_measured:
        logged = measurements(column, cells, timeline.mask(rows))[rows]
    else:
        codes = values.labels(column, cells.decimal).codes[rows]
        logged = np.where(codes < 0, np.nan, codes)
    is_known = ~np.isnan(logged) | (np.diff(timeline.episode[followed.step], prepend=-1) != 0)
    logged = logged[np.maximum.accumulate(np.where(is_known, np.arange(len(rows)), 0)), None]
    if is_measured:
        return logged
    levels, counts = np.unique(logged[~np.isnan(logged)], return_counts=True)
    levels = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
    return np.where(np.isnan(logged), np.nan, logged == levels)
