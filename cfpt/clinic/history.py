"""A patient's record so far as a row of numbers, which any regression can take.

The row holds only what was known before the decision: the state, the step, and a summary of the
past. It is built step by step, so a policy and the judge see the same thing.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.encodings import Rows, carried
from cfpt.data.episodes import Episodes
from cfpt.data.labels import natural_order
from cfpt.data.spaces import Reading, Space

Design = Float[np.ndarray, "rows terms"]
Memory = Float[np.ndarray, "patients memory"]

TAIL = 0.005  # Measurements are clipped at these quantiles, so that a typo has no leverage.
# Budgets of time and memory: terms of the state, those with a past, and cells of a design.
_MOST_TERMS, _MOST_REMEMBERED, _MOST_CELLS = 1_000, 48, 16_000_000
_FEW_LEVELS = 8
MEASURED, GAP = -1, -2


@dataclass(frozen=True, eq=False)
class History:
    """A term of the state is a standardised measurement, a level of a category, or a gap."""

    column: Int[np.ndarray, " terms"]
    level: Int[np.ndarray, " terms"]
    limits: Float[np.ndarray, "2 terms"]
    centre: Float[np.ndarray, " terms"]
    scale: Float[np.ndarray, " terms"]
    # Of the columns, the actions, the horizon, and the leading terms whose past is kept.
    sizes: Int[np.ndarray, " 4"]

    @staticmethod
    def of(space: Space, log: Episodes) -> "History":
        rows, terms = space.rows_of(log), list[tuple]()
        for place, (column, values) in enumerate(zip(space.columns, rows.T, strict=True)):
            known = values[~np.isnan(values)]
            if column.levels:
                counts = np.bincount(known.astype(int), minlength=1)
                seen = np.flatnonzero(counts)[-1 if np.count_nonzero(counts) == 2 else 0 :]
                terms += [(-counts[level], place, level, 0, 1, 0, 1) for level in seen]
            if len(known) and np.ptp(known) and _is_ordered(column):
                ends = np.quantile(known, [TAIL, 1 - TAIL])
                ends = ends if np.ptp(ends) else np.array([known.min(), known.max()])
                kept = known.clip(*ends)
                terms.append((-np.inf, place, MEASURED, *ends, kept.mean(), kept.std()))
            if 0 < len(known) < len(values):
                terms.append((len(known) - len(values), place, GAP, 0, 1, 0, 1))
        # A level that everyone has says nothing, and would make a layout's own columns matter.
        terms = [term for term in terms if term[0] != -len(rows)] or terms
        budget = max(_MOST_CELLS // len(rows), 8)
        # Only a column of very many levels, such as a state's id, loses its rarest to the budget.
        sizes = np.bincount([term[1] for term in terms], minlength=1)
        size = min(_MOST_TERMS, sizes[sizes <= _MOST_REMEMBERED].sum() + budget)
        terms.sort(key=lambda term: (sizes[term[1]] > _MOST_REMEMBERED, term))
        table = np.array(terms[:size], float).reshape(-1, 7)
        horizon = int(log.lengths.max())
        remembered = min(len(table), _MOST_REMEMBERED, budget // 4) * (horizon > 1)
        return History(
            table[:, 1].astype(int),
            table[:, 2].astype(int),
            table[:, 3:5].T,
            table[:, 5],
            table[:, 6],
            np.array([rows.shape[1], space.n_actions, horizon, remembered]),
        )

    @property
    def n_now(self) -> int:
        """The leading terms of a row that are the state and the step. The rest are the past."""
        return len(self.column) + 3 * int(self.sizes[2] > 1)

    @property
    def rare_levels(self) -> Int[np.ndarray, " rare"]:
        """The terms of columns with very many levels, such as a state's id, but the commonest."""
        is_of_many = np.bincount(self.column)[self.column] > _MOST_REMEMBERED
        return np.flatnonzero(is_of_many)[_MOST_REMEMBERED:]

    @property
    def measured(self) -> Int[np.ndarray, " measurements"]:
        return np.flatnonzero(self.level == MEASURED)

    @property
    def memory_size(self) -> int:
        return int(2 * self._edges[-1] - self._edges[-2])

    def begin(self, rows: Rows) -> Memory:
        """The last value of each column, the step, then the sums that the past is made from."""
        _, n_actions, horizon, kept = self.sizes
        first = self._terms(rows, rows)[:, :kept]
        actions = np.zeros((len(rows), 2 * n_actions * (horizon > 1)))
        return np.hstack([rows, np.zeros((len(rows), 1)), first, first, 0 * first, actions])

    def observe(
        self, memory: Memory, rows: Rows, actions: Int[np.ndarray, " patients"], next_rows: Rows
    ) -> Memory:
        known, step, first, _, total, _, given = self._parts(memory)
        previous = self._terms(known, rows)[:, : self.sizes[3]]
        taken = np.eye(self.sizes[1])[actions][:, : given.shape[1]]
        past = first, previous, total + previous, taken, given + taken
        return np.hstack([carried(known, next_rows), step + 1, *past])

    def design(self, memory: Memory, rows: Rows) -> Design:
        """The state and step; the first, previous and mean state; the last and total actions."""
        known, step, first, previous, total, taken, given = self._parts(memory)
        now, horizon = self._terms(known, rows), self.sizes[2]
        if horizon == 1:
            return now
        step = np.minimum(step, horizon - 1)
        clock = [2 * step / (horizon - 1) - 1, step == 0, step == horizon - 1]
        mean = np.where(step > 0, total / np.maximum(step, 1), first)
        past = [first, previous, mean, taken, given / np.sqrt(horizon)]
        return np.hstack([now, *clock, *past], dtype=np.float32)

    def along(self, space: Space, log: Episodes) -> Design:
        rows, running = space.rows_of(log), np.arange(len(log))
        memory = self.begin(rows[log.bounds[:-1]])
        width = self.design(memory[:1], rows[:1]).shape[1]
        design = np.empty((len(rows), width), np.float32)
        for time, steps in enumerate(log.steps_by_time):
            if time:
                going = log.lengths[running] > time
                running, before = running[going], steps - 1
                memory = self.observe(memory[going], rows[before], log.action[before], rows[steps])
            design[steps] = self.design(memory, rows[steps])
        return design

    def share_unknown(self, rows: Rows) -> float:
        """The share of rows with a level that has no term."""
        unknown = np.zeros(len(rows), bool)
        for column in np.unique(self.column[self.level >= 0]):
            if len(levels := self.level[self.column == column]) > 2:
                unknown |= (rows[:, column] >= 0) & ~np.isin(rows[:, column], levels)
        return float(unknown.mean())

    @property
    def origins(self) -> Int[np.ndarray, " row_terms"]:
        """The state column behind each term of a row, or -1."""
        _, n_actions, horizon, kept = self.sizes
        past = [*[-1] * 3, *np.tile(self.column[:kept], 3), *[-1] * 2 * n_actions]
        return np.array([*self.column, *past * int(horizon > 1)], int)

    def names(self, columns: list[str]) -> list[str]:
        """What each term of a row is made from."""
        now, (_, n_actions, horizon, kept) = [columns[place] for place in self.column], self.sizes
        if horizon == 1:
            return now
        past = [
            f"the {when} {name}" for when in ("first", "previous", "mean") for name in now[:kept]
        ]
        actions = ["the previous action"] * n_actions + ["the earlier actions"] * n_actions
        return now + ["the step"] * 3 + past + actions

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _terms(self, known: Rows, rows: Rows) -> Design:
        terms = (known[:, self.column] == self.level).astype(np.float32)
        gap, measured = self.level == GAP, self.level == MEASURED
        terms[:, gap] = np.isnan(rows[:, self.column[gap]])
        values = known[:, self.column[measured]].clip(*self.limits[:, measured])
        terms[:, measured] = np.nan_to_num((values - self.centre[measured]) / self.scale[measured])
        return terms

    @cached_property
    def _edges(self) -> Int[np.ndarray, " 6"]:
        n_columns, n_actions, horizon, kept = self.sizes
        return np.cumsum([n_columns, 1, kept, kept, kept, n_actions * (horizon > 1)])

    def _parts(self, memory: Memory) -> list[Memory]:
        return np.split(memory, self._edges, axis=1)


def _is_ordered(column: Reading) -> bool:
    """Many numbered levels may be a scale. Terms for each alone would be shrunk, and would leave
    much of its confounding. A simulator's states are only numbered."""
    if not column.levels:
        return True
    numbers = sum(natural_order(level)[0] == 0 for level in column.levels)
    return numbers > _FEW_LEVELS and column.name != "state"
