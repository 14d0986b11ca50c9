"""Read the state columns, as discrete states or as raw readings."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, RowMask
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.features.profiles import MANY, measurements
from cfpt.clinic.logs.features.wild import believable
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data import UNKNOWN, Reading, limits
from cfpt.data.labels import natural_order
from cfpt.errors import InputError


class LoggedStates(NamedTuple):
    state: Int[np.ndarray, " steps"]
    next_state: Int[np.ndarray, " steps"]
    names: list[tuple[str, ...]]
    readings: Float[np.ndarray, "steps columns"] | None = None
    final_readings: Float[np.ndarray, "episodes columns"] | None = None
    garbled: Bool[np.ndarray, " steps"] | None = None


def _shown(timeline: Timeline, role: str, place: int) -> list[tuple[LogColumn, RowMask]]:
    """A feature's columns, with the rows in which each is read."""
    roles = timeline.cells.roles
    if role == "action":
        return [(roles[role][place], timeline.acting)]
    shown = [
        (roles[role][place], timeline.mask(timeline.steps, timeline.final[timeline.shows_final]))
    ]
    if "next_state" in roles:
        shown.append(
            (roles["next_state"][place], timeline.mask(timeline.steps[timeline.shows_next]))
        )
    return shown


def gaps_in(timeline: Timeline, place: int) -> bool:
    shown = _shown(timeline, "state", place)
    return any(
        values.is_blank(column, timeline.cells.decimal)[rows].any() for column, rows in shown
    )


def logged_levels(timeline: Timeline, role: str, place: int) -> list[str]:
    """In natural order."""
    levels: set[str] = set()
    for column, rows in _shown(timeline, role, place):
        codes, names = values.labels(column, timeline.cells.decimal)
        levels |= {names[code] for code in np.flatnonzero(np.bincount(codes[rows] + 1)[1:])}
    return sorted(levels, key=natural_order)


def _places(
    levels: Sequence[str], decimal: str, column: LogColumn, used: RowMask
) -> values.Numbers:
    codes, names = values.labels(column, decimal)
    places = values.places_in(levels, names)
    return np.where(places < 0, np.nan, places)[codes]


def _feature(
    timeline: Timeline, place: int, read: Callable[[LogColumn, RowMask], values.Numbers]
) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " episodes"]]:
    """Its value at each step, and after each episode's last."""
    (column, rows), *following = _shown(timeline, "state", place)
    logged = read(column, rows)
    own = logged[timeline.steps]
    final = np.where(timeline.shows_final, logged[timeline.final], np.nan)
    for column, rows in following:
        stated = np.where(timeline.shows_next, read(column, rows)[timeline.steps], np.nan)
        after = np.roll(own, -1)
        after[timeline.last] = final
        column.refuse(
            timeline.mask(timeline.steps[~values.agree(stated, after)]),
            "the next state {} is not the state in the episode's next row. Add the missing "
            "step, correct one of the two, or set env.columns.next_state=false.",
        )
        final = np.where(np.isnan(final), stated[timeline.last], final)
    return own, final


def discrete_states(timeline: Timeline) -> LoggedStates:
    cells, n_steps = timeline.cells, len(timeline.steps)
    features, levels = [], []
    for place in range(len(cells.roles["state"])):
        for column, rows in _shown(timeline, "state", place):
            column.refuse(
                values.is_blank(column, cells.decimal) & rows,
                "the state is missing, and the source's summary has none with gaps. Fill it in.",
            )
        levels.append(logged_levels(timeline, "state", place))
        own, final = _feature(timeline, place, partial(_places, levels[-1], cells.decimal))
        known = ~np.isnan(final)
        features.append(np.append(own, final[known]).astype(np.int32))
    codes = values.combine(features)
    _check_count(timeline, int(codes.max()) + 1, list(map(len, levels)))
    state = codes[:n_steps]
    next_state = np.roll(state, -1)
    next_state[timeline.last] = UNKNOWN
    next_state[timeline.last[known]] = codes[n_steps:]
    rows = values.examples(codes)
    named = (np.array(n, object)[f[rows]] for n, f in zip(levels, features, strict=True))
    return LoggedStates(state, next_state, list(zip(*named, strict=True)))


def _check_count(timeline: Timeline, n_states: int, sizes: list[int]) -> None:
    finest = timeline.cells.roles["state"][int(np.argmax(sizes))]
    fix = f"If {finest.name} is a measurement, set env.columns.continuous={finest.name}."
    limits.check(timeline.cells.name, "states", n_states, f"Use fewer state columns. {fix}")
    if len(timeline.steps) >= 200 and n_states > 0.9 * len(timeline.steps) and max(sizes) > MANY:
        raise finest.error(timeline.steps[0], f"almost every row has a state of its own. {fix}")


def raw_states(timeline: Timeline, readings: Sequence[Reading]) -> LoggedStates:
    """There is one live state. The readings say the rest."""
    cells = timeline.cells
    own = np.empty((len(timeline.steps), len(readings)))
    final = np.empty((len(timeline.ids), len(readings)))
    garbled = np.zeros(len(own), bool)
    for place, reading in enumerate(readings):
        if reading.levels is None:
            both = _feature(timeline, place, lambda c, used: measurements(c, cells, used))
            garbled |= _wild(timeline, reading.name, *both)
        else:
            both = _feature(timeline, place, partial(_places, reading.levels, cells.decimal))
            if new := sorted({*logged_levels(timeline, "state", place)} - {*reading.levels}):
                cells.findings.warnings.append(
                    f"the summary knows no {reading.name} {listed(new, 8)}: read as missing."
                )
        own[:, place], final[:, place] = both
    if np.isnan(own).all():
        raise InputError(f"{cells.name} has no state in any row. Check env.columns.state.")
    state = np.zeros(len(own), int)
    next_state = state.copy()
    next_state[timeline.last[np.isnan(final).all(axis=1)]] = UNKNOWN
    return LoggedStates(state, next_state, [("in care",)], own, final, garbled)


def _wild(timeline: Timeline, name: str, own: values.Numbers, final: values.Numbers) -> RowMask:
    """Blanks them in place, and gives the steps that had one."""
    low, high = believable(own)
    is_wild = (own < low) | (own > high)
    if is_wild.any():
        shown = listed([f"{value:g}" for value in np.unique(own[is_wild])], 4)
        timeline.cells.findings.guesses.append(
            f"{name} is {shown} in {is_wild.sum():,} rows, far from its other values, and is read "
            "as missing there (env.relabel corrects a value)"
        )
    own[is_wild], final[(final < low) | (final > high)] = np.nan, np.nan
    return is_wild
