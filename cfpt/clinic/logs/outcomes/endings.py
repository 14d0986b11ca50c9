"""Decide which episodes ended, and which were cut off or lost."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.names import plain
from cfpt.clinic.logs.outcomes.schedules import is_scheduled, planned_length
from cfpt.clinic.logs.outcomes.unflagged import KEYS, inferred_endings
from cfpt.clinic.logs.outcomes.visits import Followed
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data import Episodes
from cfpt.data.follow_up import Doubt, End, FollowUp
from cfpt.errors import InputError


def flagged(timeline: Timeline, role: str) -> Episodic:
    """Where the flag is set on the episode's last step or its final state."""
    cells, steps = timeline.cells, timeline.steps
    flags = cells.flags(role, timeline.mask(steps, timeline.final[timeline.shows_final]))
    closes = flags[steps[timeline.last]] | timeline.shows_final & flags[timeline.final]
    closes |= _flagged_without_state(timeline, role, closes)
    # Censoring is a fact about the patient, which may be copied to each row.
    early = flags[steps] & ~(closes[timeline.episode] & (role == "censored"))
    if len(rows := steps[np.setdiff1d(np.flatnonzero(early), timeline.last)]):
        raise cells.roles[role][0].error(
            rows[0],
            "the episode is marked as over, yet more actions follow. Correct the flag, give the "
            f"later rows their own episode id, or set env.columns.{role}=false.",
        )
    return closes


def _flagged_without_state(timeline: Timeline, role: str, closes: Episodic) -> Episodic:
    """A closing row with no readings may carry the flag. Padding's flags are mere filler."""
    cells = timeline.cells
    is_bare = (timeline.final >= 0) & ~timeline.shows_final
    if role not in cells.roles or not is_bare.any():
        return np.zeros_like(closes)
    is_filler = values.is_blank(cells.roles[role][0], cells.decimal, timeline.marker)
    flags = cells.flags(role, timeline.mask(timeline.final[is_bare], timeline.padding) & ~is_filler)
    found = is_bare & flags[timeline.final]
    return found & (not flags[timeline.padding].any() and not (found & closes).any())


def censored(timeline: Timeline) -> Episodic:
    cut, roles = flagged(timeline, "censored"), timeline.cells.roles
    names = [plain(roles[role][0].name) for role in ("terminal", "censored") if role in roles]
    # Gymnasium's `terminated` holds even at the time limit. A `done` is also set by the limit.
    # d3rlpy's `episode_terminals` marks every last step.
    if len(names) == 2 and (names[0].startswith("terminat") or names[1] == "episodeterminals"):
        return cut & ~flagged(timeline, "terminal")
    return cut


@dataclass(frozen=True, eq=False)
class _Records:
    """What a log shows of how each patient's record stops."""

    followed: Followed

    @cached_property
    def planned(self) -> int:
        """The number of visits in the study's schedule, or 0 if it has none."""
        return planned_length(self.followed.visits) or 0

    @cached_property
    def is_short(self) -> Episodic:
        lengths = self.followed.visits.lengths
        return lengths < (self.planned or lengths.max())

    @cached_property
    def is_censored(self) -> Episodic:
        return censored(self.followed.visits)

    @cached_property
    def lacks_outcome(self) -> Episodic:
        has_outcome = self.followed.has_outcome
        return self.is_censored if has_outcome is None else self.is_censored | ~has_outcome

    @cached_property
    def accrues(self) -> bool:
        """Whether rewards are earned along the way."""
        spells = self.followed.spells
        return bool(np.delete(spells.reward, spells.last).any())

    @property
    def is_told(self) -> bool:
        """Whether the user said which episodes ended."""
        cells = self.followed.visits.cells
        return "terminal" in cells.roles or cells.layout.ending != "auto"


def with_endings(followed: Followed, episodes: Episodes) -> FollowUp:
    """For rewards. `episodes` has a step for each visit."""
    records, spells, cells = _Records(followed), followed.spells, followed.visits.cells
    ended, doubts = _who_ended(records, episodes)
    is_complete = ended & ~records.lacks_outcome
    # An outcome that was due and is missing is a loss. The limit of a simulator's time is none.
    was_due = ~records.is_short | (ended & ~records.is_censored & records.is_told)
    is_unrecorded = records.lacks_outcome & was_due & ~_met_a_limit(records, is_complete)
    end = np.select(
        [spells.lost, is_unrecorded, is_complete, records.is_short],
        [spells.end, End.UNRECORDED, End.COMPLETED, End.CUT],
        End.LASTED,
    )
    if (end >= End.LOST).all() and not cells.may_wait:
        raise InputError(f"{cells.name} has no outcome at all. Check env.columns.reward.")
    return replace(spells, end=end, doubts=(*doubts, *_doubts_of_cuts(records, end))).paid()


def _who_ended(records: _Records, episodes: Episodes) -> tuple[Episodic, list[Doubt]]:
    followed, is_full = records.followed, ~records.is_short
    ended, just_stops = _signs_of_ending(records, episodes)
    just_stops = just_stops & ~followed.spells.lost & ~records.lacks_outcome
    if just_stops.any():
        is_lost, doubts = _settled(records, just_stops)
        if is_lost:
            return (ended | is_full) & ~just_stops, doubts
        return ended | just_stops, doubts
    if records.accrues and is_scheduled(followed) and not records.is_told:
        return ended | is_full, []
    return ended, []


def _signs_of_ending(records: _Records, episodes: Episodes) -> tuple[Episodic, Episodic]:
    """Who ended, if they have an outcome; and whose record just stops, with no sign of why."""
    followed, timeline = records.followed, records.followed.visits
    cells, nobody = timeline.cells, np.zeros(len(episodes), bool)
    if "terminal" in cells.roles:
        return flagged(timeline, "terminal"), nobody
    if cells.layout.ending != "auto":
        by_rule = {
            "terminal": ~nobody,
            "rewarded": episodes.reward[episodes.last_steps] != 0,
            "early": episodes.lengths < max(episodes.lengths.max(), 2),
            "cut": nobody,
        }
        return by_rule[cells.layout.ending], nobody
    if followed.has_outcome is None and "censored" not in cells.roles:
        return inferred_endings(timeline, episodes)
    why = "is not censored" if followed.has_outcome is None else "has an outcome"
    cells.findings.guesses.append(f"an episode ended if it {why} ({KEYS})")
    if followed.may_go_on is None or "censored" in cells.roles:
        return ~nobody, nobody
    return ~nobody, followed.may_go_on & (episodes.lengths < records.planned)


def _met_a_limit(records: _Records, is_complete: Episodic) -> Episodic:
    """Who would have stopped at a limit of time, where no outcome is due."""
    flags = records.followed.visits.cells.roles.get("censored", ())
    is_named_so = any(re.match("trunc|time|episodeterminals", plain(each.name)) for each in flags)
    if records.followed.has_outcome is None:
        is_full = ~records.is_short
        most_still_go_on = is_complete[is_full].sum() < is_full.sum() / 2
        some_end_early = (records.is_short & ~records.is_censored).any()
        if records.accrues or (most_still_go_on and some_end_early):
            return np.ones(len(is_full), bool)
    return records.is_censored & is_named_so


def _doubts_of_cuts(records: _Records, end: Int[np.ndarray, " episodes"]) -> list[Doubt]:
    """Where episodes can end early, a short record with no outcome may have ended too."""
    unsure = (end == End.CUT) & records.lacks_outcome & ~records.is_censored
    some_end_early = (records.is_short & (end == End.COMPLETED)).any()
    if not (unsure.any() and some_end_early) or records.is_told or is_scheduled(records.followed):
        return []
    reading = "the short records without an outcome had in fact ended"
    advice = "Say how they ended with env.columns.terminal or env.columns.censored."
    return [Doubt(unsure, End.UNRECORDED, reading, advice)]


def _settled(records: _Records, just_stops: Episodic) -> tuple[bool, list[Doubt]]:
    """Whether records that just stop are read as lost, and if not, whether that is in doubt."""
    followed, accrues, count = records.followed, records.accrues, just_stops.sum()
    others = followed.spells.returns[~just_stops & ~followed.spells.lost]
    # If all others end alike, stopping early must be the outcome itself.
    others_differ = len(others) > 0 and np.ptp(others) > 1e-9
    could_be_lost = others_differ and (accrues or records.planned > 0)
    warnings = followed.visits.cells.findings.warnings
    unclear = f"nothing shows whether {count:,} episodes ended or were cut off; they are read as"
    if (
        could_be_lost
        and is_scheduled(followed)
        and (accrues or _is_unfinished(records, just_stops))
    ):
        warnings.append(
            f"{unclear} lost. If they ended, add a terminal column or set env.ending=terminal."
        )
        return True, []
    warnings.append(
        f"{unclear} ended, on their logged reward. If they were cut, add a terminal column or set "
        f"env.ending={'cut' if accrues else 'rewarded'}."
    )
    visits_differ = accrues and is_scheduled(followed) and np.ptp(followed.spells.reward) > 0
    if not (could_be_lost or visits_differ):
        return False, []
    advice = "If they ended, set env.ending=terminal. If not, flag them in env.columns.censored."
    reading = f"the {count:,} records that stop early were lost"
    return False, [Doubt(just_stops, End.CUT, reading, advice)]


def _is_unfinished(records: _Records, just_stops: Episodic) -> bool:
    """Whether the last status of these records says only that nothing had happened yet. It does if
    other records stop early with another, or if no full record ends with it."""
    spells, is_short = records.followed.spells, records.is_short
    is_unusual = not np.isin(spells.returns[~is_short], spells.returns[just_stops]).any()
    return bool(is_unusual or (is_short & ~just_stops & ~spells.lost).any())
