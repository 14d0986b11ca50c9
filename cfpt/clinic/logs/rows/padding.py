"""Tell steps from final states and padding."""

from typing import NamedTuple

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import Positions, RowMask
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.rows.ordering import Clock, EpisodeCodes, in_order
from cfpt.data.labels import canonical

_USUAL = "-1"


class Parts(NamedTuple):
    """Positions of rows in the file, each list in episode and time order."""

    ordered: Positions
    steps: Positions
    finals: Positions  # The first row without an action after an episode's steps.
    padding: Positions
    misplaced: Positions  # Rows without an action that stand between two steps, or before them.
    idle: RowMask  # Without an action.
    void: RowMask  # Without a state either.


def parts_of(cells: LogCells, episode: EpisodeCodes, clock: Clock, marker: str | None) -> Parts:
    idle = cells.blank("action", marker)
    void = cells.blank("state", state_marker(cells, marker, idle), among=idle)
    order = in_order(episode, clock, idle)
    episode_of, acts = episode[order], ~idle[order]
    total = np.bincount(episode_of, acts).astype(int)
    before = np.cumsum(acts) - acts - (np.cumsum(total) - total)[episode_of]
    trailing = ~acts & (before == total[episode_of])
    leading = ~acts & (before == 0) & void[order]
    final = trailing & (before > 0) & np.roll(acts, 1)
    misplaced = ~acts & ~trailing & ~leading
    padding = ~acts & ~final & ~misplaced
    return Parts(order, order[acts], order[final], order[padding], order[misplaced], idle, void)


def state_marker(cells: LogCells, marker: str | None, idle: RowMask) -> str | None:
    """A state that someone is treated in is no padding, whatever it is called."""
    treated = cells.blank("state", marker, among=~idle) & ~cells.blank("state", among=~idle)
    return None if treated.any() else marker


def find_marker(cells: LogCells, episode: EpisodeCodes, clock: Clock) -> str | None:
    """An action of -1 marks padding, unless it is used like any other action."""
    if (given := cells.layout.padding) != "auto":
        return canonical(given) if given else None
    marked = cells.blank("action", _USUAL) & ~cells.blank("action")
    if not marked.any():
        return _USUAL
    parts = parts_of(cells, episode, clock, _USUAL)
    n_episodes, stepping = episode.max() + 1, len(np.unique(episode[parts.steps]))
    always_closes = marked[parts.finals].sum() == stepping > n_episodes / 2
    finals = parts.finals[marked[parts.finals] & ~parts.void[parts.finals]]
    # A real final state after a -1 shows that the -1 was a step.
    is_followed = (~marked & ~parts.void)[parts.padding].any()
    is_ordinary = len(parts.misplaced) or stepping < 0.9 * n_episodes or not len(parts.finals)
    if is_followed or (is_ordinary and not always_closes and not parts.void[marked].all()):
        cells.findings.guesses.append("-1 is an action like the others (env.padding=-1)")
        return None
    if len(finals) and not always_closes and not _look_final(cells, parts, finals):
        raise cells.roles["action"][0].error(
            finals[0],
            "{} comes only last, and only in some episodes. If it is a treatment, set "
            "env.padding=false; if it marks a final state, env.padding=-1.",
        )
    cells.findings.guesses.append(
        f"an action of -1 means none, in {marked.sum():,} rows (env.padding=false)"
    )
    return _USUAL


def _look_final(cells: LogCells, parts: Parts, finals: Positions) -> bool:
    state = values.combine([column.codes for column in cells.roles["state"]])
    distinct = np.unique(state[finals])
    if len(distinct) <= len(finals) / 2 and not np.isin(distinct, state[parts.steps]).any():
        return True
    if "reward" not in cells.roles:
        return False
    # Otherwise they must be paid nothing, where a treatment would have been.
    reward = np.nan_to_num(logged := values.parse(cells.roles["reward"][0], cells.decimal))
    place = np.argsort(parts.ordered)
    is_paid_before = reward[parts.ordered[place[finals] - 1]].any()
    is_filler = np.isnan(logged[finals]).all() or len(parts.padding) > 0
    return not reward[finals].any() and bool(is_paid_before or is_filler)
