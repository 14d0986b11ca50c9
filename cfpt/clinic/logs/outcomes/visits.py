"""Each patient's visits during follow-up, and at which of them a decision was made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.features.profiles import FEW, Profile, measurements
from cfpt.clinic.logs.features.unused import unused_levels
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data import Reading
from cfpt.data.claims import Caution
from cfpt.data.follow_up import Early, End, FollowUp
from cfpt.data.plain import shares_of
from cfpt.errors import InputError

_MOST_LEVELS = 50  # Rarer levels have too few patients to say anything about loss.
_MANY_EARLY = 0.05
_FEWEST_REPEATS = 50  # Of patients. Among fewer, an action may have stayed the same by chance.


class Followed(NamedTuple):
    visits: Timeline  # Its steps are the visits, and each starts a spell.
    decides: Bool[np.ndarray, " visits"]
    spells: FollowUp
    has_outcome: Episodic | None = None  # Where a reward is one outcome per episode.
    may_go_on: Episodic | None = None  # The last status is one that other patients go on from.

    @property
    def decisions(self) -> Timeline:
        return self.visits.keeping(self.decides)


def with_idle_rows(timeline: Timeline) -> Timeline:
    """The rows without an action that follow a patient's steps are visits too."""
    cells = timeline.cells
    idle = np.append(timeline.final[timeline.final >= 0], timeline.padding)
    rows, episode = timeline.steps, timeline.episode
    if not len(idle):
        return timeline
    patient = values.combine(
        [values.labels(c, cells.decimal).codes for c in cells.roles["episode"]]
    )
    place = np.full(patient.max() + 1, -1)
    place[patient[rows]] = episode
    episode = np.append(episode, place[patient[idle]])
    cells.findings.ignored["padding rows"] = 0
    return replace(
        timeline,
        steps=np.append(rows, idle)[np.argsort(episode, kind="stable")],
        bounds=np.append(0, np.bincount(episode).cumsum()),
        final=np.full(len(timeline.ids), -1),
        shows_final=np.zeros(len(timeline.ids), bool),
        padding=idle[:0],
    )


def without_early(followed: Followed) -> Followed:
    """Sets aside those whose record ended before their first action was settled."""
    visits, spells, cells = followed.visits, followed.spells, followed.visits.cells
    if "(early)" not in cells.roles:
        return followed
    is_early = values.parse(cells.roles["(early)"][0], ".")[visits.steps[visits.last]] > 0
    if is_early.all():
        raise InputError(
            f"{cells.name}: every record ends in its first window. Shorten env.window."
        )
    lost = spells.lost if followed.has_outcome is None else ~followed.has_outcome
    share = shares_of(np.where(is_early, spells.last_seen, np.inf), lost & is_early)
    when = np.inf if spells.event_time is None else spells.event_time
    early = (
        each[is_early] for each in (share, spells.returns, np.where(spells.event, when, np.inf))
    )
    kept = ~is_early[visits.episode]
    finding = (
        f"{is_early.sum():,} patients' records end before their first action is settled, so they "
        "count alike under every policy."
    )
    if is_early.mean() < _MANY_EARLY:
        cells.findings.notes.append(finding)
    else:
        advice = "A shorter env.window can show a quicker effect."
        cells.findings.cautions.append(Caution("landmark", finding, advice))
    return Followed(
        visits.keeping(kept),
        followed.decides[kept],
        replace(spells.take(np.flatnonzero(~is_early)), early=Early(*early)),
        *(None if each is None else each[~is_early] for each in followed[3:]),
    )


def decided_once(logs: list[Followed], source_goes_on: bool) -> list[Followed]:
    """A treatment that never changes was chosen once, however often it was written down. So was
    one after which everyone gets the same. The target comes last, and a source follows its lead."""
    target, are_once = logs[-1], list(map(_is_chosen_once, logs))
    is_trial = target.spells.aim.is_timed or target.visits.cells.layout.randomised
    # Final states belong to a simulator's steps, where the same action may be chosen again.
    has_finals = any(log.visits.shows_final.any() or log.visits.shows_next.any() for log in logs)
    repeats = sum(np.count_nonzero(log.visits.lengths > 1) for log in logs)
    is_clear = repeats >= _FEWEST_REPEATS and all(are_once) and not (source_goes_on or has_finals)
    if not (are_once[-1] and (is_trial or is_clear)):
        return logs
    return [_at_first(log) if once else log for log, once in zip(logs, are_once, strict=True)]


def _at_first(log: Followed) -> Followed:
    if later := len(log.decides) - len(log.visits.ids):
        log.visits.cells.findings.guesses.append(
            "no later action is a new choice, so it is one decision, on the first visit's state; "
            f"there are {later:,} later visits"
        )
    return log._replace(decides=log.spells.visit == 0)


def _is_chosen_once(log: Followed) -> bool:
    visits, cells = log.visits, log.visits.cells
    if len(visits.steps) == len(visits.ids):
        return True
    codes = [values.labels(column, cells.decimal).codes for column in cells.roles["action"]]
    action = values.combine(codes)[visits.steps]
    first, is_later = action[visits.bounds[:-1]], log.decides & (log.spells.visit > 0)
    if cells.layout.window:  # A lost patient's last window shows only part of what was given.
        lost = log.spells.lost if log.has_outcome is None else ~log.has_outcome
        is_later[visits.last[lost]] = False
    if not np.ptp(first):
        return log.spells.aim.is_timed and bool((action[is_later] == first[0]).all())
    is_same = (action == first[visits.episode])[is_later].all()
    return bool(is_same or (is_later.sum() >= _FEWEST_REPEATS and not np.ptp(action[is_later])))


def spells_of(followed: Followed, readings: tuple[Reading, ...] | None) -> FollowUp:
    """With the decision in force, and what was recorded between decisions."""
    visits, decides, spells = followed[:3]
    spells = replace(spells, step=decides.cumsum(dtype=np.int32) - 1)
    if decides.all():
        return spells
    made = [column.name for column in visits.cells.roles.get("(made)", ())]
    tables = (
        _recorded(visits, place, readings[place] if readings else None)
        for place, column in enumerate(visits.cells.roles["state"])
        if column.name not in made
    )
    changing = [
        each
        for each in tables
        if np.diff(np.nan_to_num(each, nan=1e30), axis=0)[~decides[1:]].any()
    ]
    unused = {
        name: levels
        for name, levels in (
            unused_levels(visits, True) if visits.cells.site == "target" else {}
        ).items()
        if np.diff(levels)[~decides[1:]].any()
        and values.combine([spells.visit, levels]).max() > spells.visit.max()
    }
    if changing or unused:
        return replace(
            spells, recorded=np.hstack(changing, dtype=float) if changing else None, unused=unused
        )
    return _without_idle_visits(spells, decides)


def _without_idle_visits(spells: FollowUp, decides: Bool[np.ndarray, " visits"]) -> FollowUp:
    """Visits that show nothing new are merged, unless their number says how far a patient got."""
    is_short = np.diff(spells.bounds) < np.diff(spells.bounds).max()
    is_single = decides.sum() == len(spells.end) and spells.aim.measure == "last"
    if not (spells.aim.is_timed or (is_single and spells.lost[is_short].all())):
        return spells
    first = np.flatnonzero(decides)
    stop = np.maximum.reduceat(spells.stop, first) if spells.aim.is_timed else np.ones(len(first))
    return replace(
        spells,
        bounds=np.append(spells.step[spells.bounds[:-1]], len(first)),
        step=spells.step[first],
        start=spells.start[first],
        stop=stop,
        reward=np.add.reduceat(spells.reward, first),
        end=spells.end
        if spells.aim.is_timed
        else np.where(spells.lost, End.UNRECORDED, spells.end),
    )


def _recorded(
    visits: Timeline, place: int, reading: Reading | None
) -> Float[np.ndarray, "spells columns"]:
    """A state column at each visit. A gap takes the patient's last value."""
    cells, profile = visits.cells, Profile([visits], "state", place)
    column, rows = cells.roles["state"][place], visits.steps
    if reading:
        is_measured = reading.levels is None
    else:
        is_measured = len(profile.distinct) > FEW and not profile.is_id
        is_measured &= not np.isinf(values.parse(column, cells.decimal)[rows]).any()
    if is_measured:
        logged = measurements(column, cells, visits.acting)[rows]
    else:
        codes = values.labels(column, cells.decimal).codes[rows]
        logged = np.where(codes < 0, np.nan, codes)
    is_known = ~np.isnan(logged) | (np.diff(visits.episode, prepend=-1) != 0)
    logged = logged[np.maximum.accumulate(np.where(is_known, np.arange(len(rows)), 0)), None]
    if is_measured:
        return logged
    levels, counts = np.unique(logged[~np.isnan(logged)], return_counts=True)
    levels = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
    return np.where(np.isnan(logged), np.nan, logged == levels)
