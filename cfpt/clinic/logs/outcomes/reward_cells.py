"""What the cells of a reward's column are worth, whether they hold numbers or codes."""

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.names import listed, plain
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data.labels import canonical
from cfpt.errors import InputError

_FLAG_NAMES = {"true": "1", "false": "0", "1": "true", "0": "false"}
ASK_WHICH = (
    "If it is one outcome per episode, set env.reward_per=episode; if each step earns it, "
    "env.reward_per=step."
)
# Each row's reward, and each episode's if that is how they are paid.
Logged = tuple[values.Numbers, Float[np.ndarray, " episodes"] | None]


def from_numbers(timeline: Timeline, column: LogColumn) -> Logged:
    cells = timeline.cells
    used = timeline.mask(timeline.steps, timeline.final[timeline.final >= 0], timeline.padding)
    fix = "Correct the cell, or give each outcome its reward: 'env.rewards={dead:-1,home:1}'."
    logged = values.numbers(column, cells.decimal, used, fix)
    if column.stored and not (plain(column.name) == "reward" or _is_amount(column, logged, cells)):
        labels = values.labels(column, cells.decimal).names
        raise InputError(
            f"{cells.name}: {column.name} holds the labels {listed(labels, 8)}, whose codes may "
            f"not be their worth. Give each a reward, as in 'env.rewards={{{labels[0]}:1,...}}'."
        )
    filler = np.append(
        timeline.padding, timeline.final[(timeline.final >= 0) & ~timeline.shows_final]
    )
    if len(timeline.padding) and {*map(canonical, np.unique(logged[filler]))} == {timeline.marker}:
        logged[filler] = 0
    is_one = cells.layout.reward_per == "episode"
    return logged, _only_value(timeline, column, logged) if is_one else None


def _is_amount(column: LogColumn, logged: values.Numbers, cells: LogCells) -> bool:
    """Whether labels only name a few values of a scale, or are the no and yes of 0 and 1."""
    if not np.isin(logged[~np.isnan(logged)], (0, 1)).all():
        return bool(np.isinf(values.parse(column, cells.decimal)).mean() < 0.5)
    flags = values.flags(column, cells.decimal, np.zeros(len(logged), bool), "reward")
    return bool((flags == (logged == 1)).all())


def from_codes(timeline: Timeline, column: LogColumn) -> Logged:
    cells, steps = timeline.cells, timeline.steps
    paid = dict(cells.layout.rewards or {})
    paid = {_FLAG_NAMES[name]: paid[name] for name in paid if name in _FLAG_NAMES} | paid
    codes, names = values.labels(column, cells.decimal)
    if column.stored and not set(names) & set(paid):
        column = column.stored
        codes, names = values.labels(column, cells.decimal)
    used = timeline.mask(steps, timeline.final[timeline.final >= 0])
    is_unknown = np.array([*(name not in paid for name in names), False])[codes]
    is_filler = ~timeline.acting & values.is_blank(column, cells.decimal, timeline.marker)
    column.refuse(
        is_unknown & used & ~is_filler,
        f"env.rewards has no entry for {{}}. Give each of {listed(names, 12)} a reward, or null if "
        "it means that the outcome is unknown.",
    )
    codes = np.where(used & ~is_unknown, codes, -1)
    logged = np.array([*map(paid.get, names), None], float)[codes]
    if cells.layout.reward_per == "step":
        return logged, None
    return logged, _last_code(timeline, column, codes, logged)


def _last_code(
    timeline: Timeline, column: LogColumn, codes: Int[np.ndarray, " rows"], logged: values.Numbers
) -> Float[np.ndarray, " episodes"]:
    """The last code that an episode was given is its outcome."""
    cells, steps, last = timeline.cells, timeline.steps, timeline.last
    own = codes[steps]
    given = np.maximum.reduceat(np.where(own >= 0, np.arange(len(own)), -1), timeline.bounds[:-1])
    row = np.where(
        (timeline.final >= 0) & (codes[timeline.final] >= 0), timeline.final, steps[given]
    )
    outcome = np.where((given >= 0) | (row == timeline.final), logged[row], np.nan)
    differs = (own >= 0) & (own != codes[row][timeline.episode])
    if differs.any() or "*" in column.name:
        # Each code then says how things stood so far, and an earlier one is no outcome.
        outcome[(row != timeline.final) & (given != last)] = np.nan
    if cells.layout.reward_per == "auto" and (timeline.lengths > 1).any():
        so_far = np.unique(np.delete(own, last))
        if differs.any() and (so_far >= 0).sum() > 1:
            raise column.error(steps[differs][0], f"{{}} changes later in the episode. {ASK_WHICH}")
        cells.findings.guesses.append(
            f"{column.name} is one outcome per episode, paid at its end (env.reward_per=step)"
        )
    return outcome


def _only_value(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> np.ndarray:
    """An episode's outcome may stand on any or all of its rows, beside zeros and empty cells."""
    own, starts = logged[timeline.steps], timeline.bounds[:-1]
    final = np.where(timeline.final >= 0, logged[timeline.final], np.nan)
    high = np.fmax(np.fmax.reduceat(own, starts), final)
    low = np.fmin(np.fmin.reduceat(own, starts), final)
    outcome = np.where(high != 0, high, low)
    others = np.append(own - outcome[timeline.episode], final - outcome)
    clashes = (np.abs(others) > 0) & (np.append(own, final) != 0)
    column.refuse(
        timeline.mask(np.append(timeline.steps, timeline.final)[clashes]),
        "{} is not the episode's only reward, as env.reward_per=episode says. Correct the cell, "
        "or set env.reward_per=step.",
    )
    closing = np.where(np.isnan(final), own[timeline.last], final)
    if ((own == 0) & (np.abs(closing) > 0)[timeline.episode]).any() or "*" in column.name:
        # A zero then means nothing so far, and is no outcome unless it closes the episode.
        outcome[(outcome == 0) & np.isnan(closing)] = np.nan
    return outcome
