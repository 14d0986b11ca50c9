"""Decide which episodes ended and which were cut off."""

import numpy as np

from cfpt.data import UNKNOWN, Episodes
from cfpt.errors import InputError
from cfpt.logs.cells import values
from cfpt.logs.columns.names import plain
from cfpt.logs.rows.timeline import Episodic, Timeline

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


def find_endings(timeline: Timeline, episodes: Episodes, has_outcome: Episodic | None) -> Episodic:
    cells, rule = timeline.cells, timeline.cells.layout.ending
    if "event" in cells.roles and has_outcome is not None:
        return has_outcome
    possible = ~censored(timeline) if has_outcome is None else ~censored(timeline) & has_outcome
    if "terminal" in cells.roles:
        return flagged(timeline, "terminal") & possible
    if rule != "auto":
        rewarded = episodes.reward[episodes.last_steps] != 0
        early = episodes.lengths < (episodes.lengths.max() + (episodes.lengths.max() == 1))
        ended = {"terminal": True, "rewarded": rewarded, "early": early, "cut": False}[rule]
        return ended & possible
    if has_outcome is not None or "censored" in cells.roles:
        why = "is not censored" if has_outcome is None else "has an outcome"
        cells.findings.guesses.append(f"an episode ended if it {why} ({_KEYS})")
        return possible
    return _inferred(timeline, episodes)


def _inferred(timeline: Timeline, episodes: Episodes) -> Episodic:
    findings, last = timeline.cells.findings, episodes.last_steps
    reward, end = episodes.reward[last], episodes.next_state[last]
    if episodes.readings is not None:
        end = np.full(len(end), UNKNOWN)  # Readings cannot show that a state is final.
    if episodes.lengths.max() == 1 and (end == UNKNOWN).all():
        findings.guesses.append(f"each episode ended after its one decision ({_KEYS})")
        return np.ones(len(last), bool)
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
    assumed = ~ended & (end == UNKNOWN) & early
    if shows_both or not assumed.any():
        return ended
    if (~is_short).sum() == 1:  # One longest episode is no sign of a time limit.
        assumed = ~ended & (end == UNKNOWN)
    findings.warnings.append(
        f"nothing shows whether {assumed.sum():,} episodes ended or were cut off; they are read as "
        "ended, on their logged reward. If they were cut, add a terminal column or set "
        "env.ending=rewarded."
    )
    return ended | assumed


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
