"""A list of if-then rows, as a policy. The first row that fits a patient decides."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import Episodes, Space
from cfpt.data.binning.restating import carried_along
from cfpt.data.conditions import Group, both, members
from cfpt.data.encodings import Rows, carried
from cfpt.data.stored_spaces import group_from_json, json_array, read_json_array
from cfpt.policies.base import Policy, Seen
from cfpt.policies.tabular import TabularPolicy

Memory = Float[np.ndarray, "patients memory"]


class Row(NamedTuple):
    group: Group
    chances: Float[np.ndarray, " actions"]

    @property
    def action(self) -> int:
        return int(self.chances.argmax())


@dataclass(frozen=True, eq=False)
class RulePolicy(Policy):
    """A gap takes the patient's last value, which is its memory. With none, it fits no limit."""

    kind: ClassVar[str] = "rule"
    space: Space
    rows: tuple[Row, ...]

    @property
    def takes_readings(self) -> bool:  # type: ignore[override]
        return self.space.readings is not None

    def row_of(self, known: Rows) -> Int[np.ndarray, " patients"]:
        """The number of rows where none fits."""
        fits = [members(row.group, known) for row in self.rows]
        return np.argmax([*fits, np.ones(len(known), bool)], axis=0)

    def advice(self, known: Rows) -> Float[np.ndarray, "patients actions"]:
        """All 0 where no row fits."""
        chances = [*(row.chances for row in self.rows), np.zeros(self.space.n_actions)]
        return np.array(chances)[self.row_of(known)]

    def columns_used(self) -> Collection[int]:
        return {condition.column for row in self.rows for condition in row.group}

    def hinging(self, known: Rows, usual: Collection[int]) -> dict[str, Bool[np.ndarray, " rows"]]:
        """Such a patient would fall through to a row that is meant for others."""
        gaps = (place for place in usual if np.isnan(known[:, place]).any())
        return {self.space.columns[each].name: self._hinges_on(each, known, usual) for each in gaps}

    def _hinges_on(
        self, column: int, known: Rows, unknown: Collection[int]
    ) -> Bool[np.ndarray, " patients"]:
        """Where that reading is missing, and a row that asks for it could have given other advice.
        Missing readings among the `unknown` columns may have any value."""
        is_gap, decided, advice = np.isnan(known), self.row_of(known), self.advice(known)
        hinges = np.zeros(len(known), bool)
        for place, row in enumerate(self.rows):
            if any(each.column == column for each in row.group):
                may_fit = [
                    each.holds(known) | is_gap[:, each.column] & (each.column in unknown)
                    for each in row.group
                ]
                differs = (advice != row.chances).any(axis=1)
                hinges |= np.all(may_fit, axis=0) & (place < decided) & differs
        return hinges & is_gap[:, column]

    def steps_in(self, log: Episodes) -> Int[np.ndarray, "rows actions"]:
        """The logged steps that each row decides, by the action that was taken."""
        steps = np.zeros((len(self.rows) + 1, self.space.n_actions), int)
        np.add.at(steps, (self.row_of(known_along(self.space, log)), log.action), 1)
        return steps[:-1]

    def begin(self, states: Seen) -> Memory:
        return self.space.rows(states)

    def act(self, memory: Memory, states: Seen) -> Float[np.ndarray, "patients actions"]:
        return self.advice(memory)

    def observe(
        self, memory: Memory, states: Seen, actions: Int[np.ndarray, " patients"], next_states: Seen
    ) -> Memory:
        return carried(memory, self.space.rows(next_states))

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients classes"]:
        return memory[:, :0]

    def arrays(self) -> dict[str, np.ndarray]:
        groups = [list(map(asdict, row.group)) for row in self.rows]
        return {"groups": json_array(groups), "chances": np.array([r.chances for r in self.rows])}

    @staticmethod
    def from_arrays(space: Space, groups: np.ndarray, chances: np.ndarray) -> "RulePolicy":
        found = map(group_from_json, read_json_array(groups))
        return RulePolicy(space, tuple(map(Row, found, chances)))

    def simplest(self) -> Policy:
        """Over discrete states it is a table, which every estimator takes."""
        if self.takes_readings:
            return self
        advice = self.advice(self.space.rows(np.arange(self.space.n_states)))
        advice[self.space.terminal] = 1 / self.space.n_actions
        return TabularPolicy(advice)

    def with_bans_spelt_out(self) -> "RulePolicy":
        """Before each row whose action some patients must not get, a row for those patients."""
        if not self.space.bans:
            return self
        space, order = self.space, np.argsort(np.negative(self.space.usual), kind="stable").tolist()

        def guarded(group: Group, choices: list[int], spelt: tuple[Row, ...]) -> tuple[Row, ...]:
            for ban in (ban for ban in space.bans if ban.action == choices[0]):
                inner = both(group, ban.group)
                if inner is None or len(choices) == 1:
                    continue
                if not any(both(row.group, inner) == inner for row in spelt):
                    spelt = guarded(inner, choices[1:], spelt)
            return (*spelt, Row(group, np.eye(space.n_actions)[choices[0]]))

        rows: tuple[Row, ...] = ()
        for row in self.rows:
            rows = guarded(row.group, [row.action, *(a for a in order if a != row.action)], rows)
        first = {row.group: row for row in reversed(rows)}
        return replace(self, rows=tuple(row for row in rows if first[row.group] is row))


def known_along(space: Space, log: Episodes) -> Rows:
    """What a rule sees at each logged step."""
    return carried_along(space.rows_of(log), log)
