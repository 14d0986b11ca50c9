"""Decide which episodes ended, and which were cut off or lost."""

import re
from dataclasses import replace

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.names import plain
from cfpt.clinic.logs.outcomes.schedules import is_scheduled, planned_length
from cfpt.clinic.logs.outcomes.visits import Followed
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data import UNKNOWN, Episodes
from cfpt.data.follow_up import Doubt, End, FollowUp
from cfpt.errors import InputError

_BY_CHANCE = 0.01
_KEYS = "env.columns.terminal, or env.ending"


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


def with_endings(followed: Followed, episodes: Episodes) -> FollowUp:
    """For rewards. `episodes` has a step for each visit."""
    visits, spells, has_outcome = followed.visits, followed.spells, followed.has_outcome
    cells, is_short = (
        visits.cells,
        visits.lengths < (planned_length(visits) or visits.lengths.max()),
    )
    ended, assumed = _ended(followed, episodes)
    accrues, doubts = bool(np.delete(spells.reward, spells.last).any()), list[Doubt]()
    cut = censored(visits)
    unknown = cut if has_outcome is None else cut | ~has_outcome
    if (assumed := assumed & ~spells.lost & ~unknown).any():
        is_lost, doubts = _settled(followed, assumed, accrues)
        ended = (ended | ~is_short) & ~assumed if is_lost else ended | assumed
    elif accrues and is_scheduled(followed) and not _is_told(visits):
        ended = ended | ~is_short
    end = np.where(ended & ~unknown, End.COMPLETED, np.where(is_short, End.CUT, End.LASTED))
    # An outcome that was due and is missing is a loss. The limit of a simulator's time is none.
    is_limit = cut & _names_a_limit(visits)
    if has_outcome is None:
        is_limit |= accrues or np.mean(end[~is_short] == End.COMPLETED) < 0.5 < is_short[~cut].sum()
    is_due = ~is_short | ended & ~cut & _is_told(visits)
    end = np.where(
        spells.lost, spells.end, np.where(unknown & is_due & ~is_limit, End.UNRECORDED, end)
    )
    unsure = (end == End.CUT) & unknown & ~cut
    if unsure.any() and (is_short & (end == End.COMPLETED)).any() and not _is_told(visits):
        reading = "the short records without an outcome had in fact ended"
        advice = "Say how they ended with env.columns.terminal or env.columns.censored."
        doubts += [Doubt(unsure, End.UNRECORDED, reading, advice)] * (not is_scheduled(followed))
    if (end >= End.LOST).all() and not cells.may_wait:
        raise InputError(f"{cells.name} has no outcome at all. Check env.columns.reward.")
    return replace(spells, end=end, doubts=tuple(doubts)).paid()


def _is_told(visits: Timeline) -> bool:
    return "terminal" in visits.cells.roles or visits.cells.layout.ending != "auto"


def _names_a_limit(visits: Timeline) -> bool:
    columns = visits.cells.roles.get("censored", ())
    return any(re.match("trunc|time|episodeterminals", plain(c.name)) for c in columns)


def _ended(followed: Followed, episodes: Episodes) -> tuple[Episodic, Episodic]:
    """Who ended, if they have an outcome; and of whom that can only be assumed."""
    timeline, cells = followed.visits, followed.visits.cells
    nobody, rule = np.zeros(len(episodes), bool), cells.layout.ending
    if "terminal" in cells.roles:
        return flagged(timeline, "terminal"), nobody
    if rule != "auto":
        rewarded = episodes.reward[episodes.last_steps] != 0
        early = episodes.lengths < (episodes.lengths.max() + (episodes.lengths.max() == 1))
        ended = {"terminal": ~nobody, "rewarded": rewarded, "early": early, "cut": nobody}[rule]
        return ended, nobody
    if followed.has_outcome is None and "censored" not in cells.roles:
        return _inferred(timeline, episodes)
    why = "is not censored" if followed.has_outcome is None else "has an outcome"
    cells.findings.guesses.append(f"an episode ended if it {why} ({_KEYS})")
    if followed.may_go_on is None or "censored" in cells.roles:
        return ~nobody, nobody
    return ~nobody, followed.may_go_on & (episodes.lengths < (planned_length(timeline) or 0))


def _settled(followed: Followed, assumed: Episodic, accrues: bool) -> tuple[bool, list[Doubt]]:
    """Whether records that just stop are read as lost, and if not, whether that is in doubt."""
    visits, others = followed.visits, followed.spells.returns[~assumed & ~followed.spells.lost]
    # If all others end alike, stopping early must be the outcome itself.
    could_be_lost = len(others) > 0 and np.ptp(others) > 1e-9
    could_be_lost &= accrues or bool(planned_length(visits))
    is_lost = could_be_lost and is_scheduled(followed)
    is_lost = is_lost and (accrues or _is_unfinished(followed, assumed))
    could_be_lost |= accrues and is_scheduled(followed) and np.ptp(followed.spells.reward) > 0
    reading = (
        "lost. If they ended, add a terminal column or set env.ending=terminal."
        if is_lost
        else "ended, on their logged reward. If they were cut, add a terminal column or set "
        f"env.ending={'cut' if accrues else 'rewarded'}."
    )
    visits.cells.findings.warnings.append(
        f"nothing shows whether {assumed.sum():,} episodes ended or were cut off; they are read as "
        + reading
    )
    doubt = Doubt(
        assumed,
        End.CUT,
        f"the {assumed.sum():,} records that stop early were lost",
        "If they ended, set env.ending=terminal. If not, flag them in env.columns.censored.",
    )
    return bool(is_lost), [doubt] * bool(could_be_lost and not is_lost)


def _is_unfinished(followed: Followed, assumed: Episodic) -> bool:
    """Whether the last status of these records says only that nothing had happened yet. It does if
    other records stop early with another, or if no full record ends with it."""
    visits, returns = followed.visits, followed.spells.returns
    is_short = visits.lengths < (planned_length(visits) or 0)
    is_unusual = not np.isin(returns[~is_short], returns[assumed]).any()
    return bool(is_unusual or (is_short & ~assumed & ~followed.spells.lost).any())


def _inferred(timeline: Timeline, episodes: Episodes) -> tuple[Episodic, Episodic]:
    findings, last = timeline.cells.findings, episodes.last_steps
    reward, end = episodes.reward[last], episodes.next_state[last]
    if episodes.readings is not None:
        end = np.full(len(end), UNKNOWN)  # Readings cannot show that a state is final.
    if episodes.lengths.max() == 1 and (end == UNKNOWN).all():
        findings.guesses.append(f"each episode ended after its one decision ({_KEYS})")
        return np.ones(len(last), bool), np.zeros(len(last), bool)
    is_short = episodes.lengths < episodes.lengths.max()
    early = is_short | (episodes.lengths.max() == 1)

    # A reward that no earlier step comes near is an outcome.
    earlier = np.delete(episodes.reward, last)
    low, high = earlier.min(initial=0), earlier.max(initial=0)
    slack = 0.1 * (high - low)
    bad, good = reward < low - slack, reward > high + slack
    shows_both = bad.any() and good.any()
    ended = bad | good
    # Where every step has a cost, so is a free last step, unless the longest episodes' all are.
    if len(earlier) and (reward[~is_short] != 0).any():
        ended |= (reward == 0) & (np.abs(earlier).min() > slack) & (low * high == 0)

    # So is a state in which no one is ever treated, if it is not merely rare.
    closed = (end != UNKNOWN) & ~np.isin(end, episodes.state)
    ended |= closed & np.isin(end, end[closed & ended])
    states, counts = np.unique(end[closed & ~ended], return_counts=True)
    is_early = np.isin(states, end[closed & early])
    open_ends = ((end != UNKNOWN) & ~closed).sum()
    stopping = (open_ends + 1) / (open_ends + len(earlier) + 2)
    by_chance = ((counts == 1).sum() + ~is_early) * stopping ** (counts - 1.0)
    is_final = (counts > 1) & ((by_chance < _BY_CHANCE) | is_early & (not shows_both))
    ended |= np.isin(end, states[is_final])

    if episodes.readings is None:
        _refuse_last_moves(timeline, episodes, ~ended & is_short & ((end != UNKNOWN) | shows_both))
    findings.guesses.append(
        f"with no terminal column, a last reward or final state unlike the rest is an end ({_KEYS})"
    )
    assumed = ~ended & (end == UNKNOWN) & early & (not shows_both)
    if assumed.any() and (~is_short).sum() == 1:  # One longest episode is no sign of a time limit.
        assumed = ~ended & (end == UNKNOWN)
    return ended, assumed


def _refuse_last_moves(timeline: Timeline, episodes: Episodes, doubtful: Episodic) -> None:
    """Cuts fall anywhere. An action after which no one ever goes on is more likely an ending."""
    last = episodes.last_steps
    move = episodes.state * (episodes.action.max() + 1) + episodes.action
    closing = doubtful & ~np.isin(move[last], np.delete(move, last))
    moves, counts = np.unique(move[last[closing]], return_counts=True)
    stopping = ((doubtful & ~closing).sum() + 1) / (len(move) - len(last) + doubtful.sum() + 2)
    if counts.max(initial=0) >= 5 and len(move) * stopping ** counts.max() < _BY_CHANCE**2:
        row = timeline.steps[last[closing & (move[last] == moves[counts.argmax()])][0]]
        raise InputError(
            f"{timeline.cells.name}, row {timeline.cells.roles['action'][0].row_numbers[row]}: "
            f"{counts.max():,} episodes stop early after this state and action, and none goes on. "
            "If they ended, set env.ending=early (or terminal, if the longest ended too); if they "
            "were cut off, env.ending=rewarded."
        )
