"""Which episodes ended, in a log whose rewards and states are the only signs of it."""

import numpy as np
from jaxtyping import Int

from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data import UNKNOWN, Episodes
from cfpt.errors import InputError

KEYS = "env.columns.terminal, or env.ending"
_BY_CHANCE = 0.01
_SLACK = 0.1  # Of the range of the rewards along the way.


def inferred_endings(timeline: Timeline, episodes: Episodes) -> tuple[Episodic, Episodic]:
    """Who ended, and who may have ended or been cut off."""
    guesses, longest = timeline.cells.findings.guesses, episodes.lengths.max()
    final = episodes.next_state[episodes.last_steps]
    if episodes.readings is not None:
        final = np.full(len(final), UNKNOWN)  # Readings cannot show that a state is final.
    is_unseen, is_short = final == UNKNOWN, episodes.lengths < longest
    if longest == 1 and is_unseen.all():
        guesses.append(f"each episode ended after its one decision ({KEYS})")
        return is_unseen, ~is_unseen

    ended, shows_both = _by_last_reward(episodes, is_short)
    # If rewards mark both good and bad endings, an early stop without one is a cut.
    may_have_ended = (is_short | (longest == 1)) & (not shows_both)
    ended |= _by_final_state(episodes, final, ended, shows_both)
    if episodes.readings is None:
        _refuse_last_moves(timeline, episodes, ~ended & is_short & (~is_unseen | shows_both))
    guesses.append(
        f"with no terminal column, a last reward or final state unlike the rest is an end ({KEYS})"
    )
    is_open = ~ended & is_unseen
    # One longest episode is no sign of a time limit.
    if (is_open & may_have_ended).any() and (~is_short).sum() == 1:
        return ended, is_open
    return ended, is_open & may_have_ended


def _by_last_reward(episodes: Episodes, is_short: Episodic) -> tuple[Episodic, bool]:
    """A reward that no earlier step comes near is an outcome. Also, whether some such are above
    the earlier ones and some below."""
    last, earlier = (
        episodes.reward[episodes.last_steps],
        np.delete(episodes.reward, episodes.last_steps),
    )
    low, high = earlier.min(initial=0), earlier.max(initial=0)
    slack = _SLACK * (high - low)
    bad, good = last < low - slack, last > high + slack
    # Where every step has a cost, a free last step is an outcome, unless the longest all have one.
    all_cost = len(earlier) > 0 and np.abs(earlier).min() > slack and low * high == 0
    is_free = (last == 0) & bool(all_cost and last[~is_short].any())
    return bad | good | is_free, bool(bad.any() and good.any())


def _by_final_state(
    episodes: Episodes, final: Int[np.ndarray, " episodes"], ended: Episodic, shows_both: bool
) -> Episodic:
    """A state in which no one is ever treated is an ending, if it is not merely rare."""
    is_closed = (final != UNKNOWN) & ~np.isin(final, episodes.state)
    is_rewarded = is_closed & np.isin(final, final[is_closed & ended])
    states, counts = np.unique(final[is_closed & ~is_rewarded], return_counts=True)
    is_early = episodes.lengths < max(episodes.lengths.max(), 2)
    is_reached_early = np.isin(states, final[is_closed & is_early])

    # Laplace's estimate of the chance that a record stops at a state which others go on from.
    stops, goes_on = ((final != UNKNOWN) & ~is_closed).sum(), len(episodes.state) - len(final)
    stopping = (stops + 1) / (stops + goes_on + 2)
    candidates = (counts == 1).sum() + ~is_reached_early
    is_no_chance = candidates * stopping ** (counts - 1.0) < _BY_CHANCE
    is_ending = (counts > 1) & (is_no_chance | is_reached_early & (not shows_both))
    return is_rewarded | np.isin(final, states[is_ending])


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
