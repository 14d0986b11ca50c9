"""Raw spaces and logs, restated over the cells of an encoding.

A gap takes the patient's last value of that reading. Endings keep their raw numbers: the first
cell is state 0, and the others come after the endings.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cfpt.data.encodings import Cuts, Encoding, Rows, carried
from cfpt.data.episodes import UNKNOWN, Episodes
from cfpt.data.spaces import Features, Reading, Space


def encoded_space(raw: Space, encoding: Encoding) -> Space:
    n_cells = len(encoding.typical)
    terminal = np.append(raw.terminal, np.zeros(n_cells - 1, bool))
    names, features = [f"cluster {cell}" for cell in range(n_cells)], None
    if isinstance(encoding, Cuts):
        names = [raw.state_labels[0]]
        if used := [(raw.readings or ())[column] for column in encoding.columns]:
            levels = tuple(map(_level_labels, used, encoding.cuts))
            values = np.full((len(terminal), len(used)), -1)
            values[~terminal] = encoding.cells
            features = Features(tuple(reading.name for reading in used), levels, values)
            names = ["|".join(map(tuple.__getitem__, levels, cell)) for cell in encoding.cells]
    labels = (names[0], *raw.state_labels[1:], *names[1:])
    return replace(
        raw, state_labels=labels, terminal=terminal, features=features, encoding=encoding
    )


def encoded_log(log: Episodes, own: Space, space: Space) -> Episodes:
    """A log over its `own` space, restated over the encoded `space`."""
    if not len(log):
        return log
    readings, final = filled_readings(log)
    state = space.states_of(readings)
    next_state, ends = np.roll(state, -1), log.next_state[log.last_steps]
    goes_on = (ends != UNKNOWN) & ~own.terminal[ends]
    next_state[log.last_steps] = np.where(goes_on, space.states_of(final), ends)
    return replace(log, state=state, next_state=next_state)


def filled_readings(log: Episodes) -> tuple[Rows, Rows]:
    """Each step's readings and each episode's final ones, with last values carried forward."""
    assert log.readings is not None
    readings = carried_along(log.readings, log)
    last = readings[log.last_steps]
    return readings, last if log.final_readings is None else carried(last, log.final_readings)


def carried_along(rows: Rows, log: Episodes) -> Rows:
    """A row per step, with each gap filled by that patient's last value."""
    if np.isnan(rows).any():
        rows = rows.copy()
        for steps in log.steps_by_time[1:]:
            rows[steps] = carried(rows[steps - 1], rows[steps])
    return rows


def _level_labels(reading: Reading, cuts: tuple[float, ...]) -> tuple[str, ...]:
    if reading.levels:
        edges = (0, *np.ceil(cuts).astype(int), len(reading.levels))
        return tuple(" or ".join(reading.levels[low:high]) for low, high in pairwise(edges))
    texts = [f"{cut:.12g}" for cut in cuts]
    between = (f"{low} to {high}" for low, high in pairwise(texts))
    return (f"under {texts[0]}", *between, f"{texts[-1]} or more")
