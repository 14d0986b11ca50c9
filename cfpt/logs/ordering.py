"""Put rows in episode and time order, and tell steps from final states and padding."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.logs import values
from cfpt.logs.files import Cells, Column

Rows = Bool[np.ndarray, " rows"]
Positions = Int[np.ndarray, " chosen"]


class Order(NamedTuple):
    """Positions of rows in the file, each list in episode and time order."""

    steps: Positions
    finals: Positions  # The first row without an action after an episode's steps.
    padding: Positions
    misplaced: Positions  # Rows without an action that stand between two steps, or before them.
    notes: list[str]


def order_rows(
    cells: Cells,
    episode: Int[np.ndarray, " rows"],
    idle: Rows,
    void: Rows,
    decimal: str,
    dayfirst: bool | None,
    site: str,
) -> Order:
    """`idle` rows have no action, and `void` rows have no state either."""
    time, is_numeric = _times(cells, episode, idle, decimal, dayfirst, site)
    order = np.lexsort((np.arange(len(time)), idle, time, episode))
    episode_of, acts = episode[order], ~idle[order]
    taken = np.cumsum(acts)
    total = np.bincount(episode_of, acts).astype(int)
    before = taken - acts - (np.cumsum(total) - total)[episode_of]
    trailing = ~acts & (before == total[episode_of])
    leading = ~acts & (before == 0) & void[order]
    final = trailing & (before > 0) & np.roll(acts, 1)
    misplaced = ~acts & ~trailing & ~leading
    notes = []
    if "time" in cells.roles:
        timed = order[acts | final & ~void[order]]
        notes = _check_times(cells.roles["time"][0], timed, episode, time, idle, is_numeric)
    padding = ~acts & ~final & ~misplaced
    return Order(order[acts], order[final], order[padding], order[misplaced], notes)


def _times(
    cells: Cells,
    episode: Int[np.ndarray, " rows"],
    idle: Rows,
    decimal: str,
    dayfirst: bool | None,
    site: str,
) -> tuple[Float[np.ndarray, " rows"], bool]:
    if "time" not in cells.roles:
        acting = np.flatnonzero(~idle)
        starts = acting[np.diff(episode[acting], prepend=-1) != 0]
        _, firsts = np.unique(episode[starts], return_index=True)
        if len(returns := np.delete(starts, firsts)):
            raise cells.roles["episode"][0].error(
                returns[0],
                "episode {} starts again after other episodes, so its steps' order is unknown. "
                "Name a time column with env.columns.time, or sort the file by episode and time.",
            )
        return np.arange(len(episode), dtype=float), False
    column = cells.roles["time"][0]
    readings, is_numeric = values.time_readings(column, decimal, dayfirst)
    column.refuse(np.isnan(readings[0]) & ~idle, "the time is missing. Fill it in.")
    orders = [np.lexsort((time, episode)) for time in readings]
    if len(differing := orders[0][orders[0] != orders[-1]]):
        raise column.error(
            differing[0],
            "dates such as {} could be day first or month first, which changes the order of steps. "
            f"Set env.{site}.dayfirst to true or false.",
        )
    # Padding may have no time, or the same filler as its other cells.
    unset = np.isnan(readings[0]) | idle & (readings[0] == -1)
    return np.where(unset, np.inf, readings[0]), is_numeric


def _check_times(
    column: Column,
    rows: Positions,
    episode: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    idle: Rows,
    is_numeric: bool,
) -> list[str]:
    rows = rows[np.isfinite(time[rows])]
    same = np.diff(episode[rows]) == 0
    earlier, later, gaps = rows[:-1][same], rows[1:][same], np.diff(time[rows])[same]
    if (repeated := (gaps == 0) & ~idle[later]).any():
        raise column.error(
            later[repeated][0],
            f"this episode already has a step at time {{}}, in row "
            f"{column.row_numbers[earlier[repeated][0]]}. Delete one, or correct its time.",
        )
    if is_numeric and (gaps > 1).any() and np.mean(gaps == 1) > 0.5:
        return [
            f"time skips ahead {(gaps > 1).sum():,} times, first in row "
            f"{column.row_numbers[later[gaps > 1][0]]}. Each row is still read as following "
            "directly on the one before."
        ]
    return []
