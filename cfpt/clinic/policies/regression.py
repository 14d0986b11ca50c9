"""A policy that takes the action of highest fitted value. Its file holds arrays alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.basis import Basis
from cfpt.clinic.history import Design, History, Memory
from cfpt.data import Episodes, Space
from cfpt.data.encodings import Rows
from cfpt.policies.base import Policy, Seen

PerAction = Float[np.ndarray, "rows actions"]


def with_action(design: Design, code: Float[np.ndarray, " codes"]) -> Design:
    return np.hstack([design, np.tile(code, (len(design), 1))], dtype=np.float32)


def for_each_action(
    predict: Callable[[Design], np.ndarray],
    design: Design,
    codes: Float[np.ndarray, "actions codes"],
) -> PerAction:
    """Discrete states repeat, so each distinct row is predicted once."""
    rows = np.ascontiguousarray(with_action(design, codes[0]))
    whole = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, kind = np.unique(whole, return_index=True, return_inverse=True)
    return np.column_stack([predict(with_action(design[first], code)) for code in codes])[kind]


def demoted(values: PerAction, is_rare: Bool[np.ndarray, "*shape"]) -> PerAction:
    """A rare action's value is capped just under the mean of the others'."""
    usual = np.broadcast_to(~is_rare, values.shape) + 1e-9
    cap = (
        np.average(values, axis=1, weights=usual)[:, None] - 1e-3 * np.ptp(values, axis=1)[:, None]
    )
    return np.where(is_rare, np.minimum(values, cap), values)


@dataclass(frozen=True, eq=False)
class Linear:
    basis: Basis
    effects: Float[np.ndarray, "terms actions"]
    support: Float[np.ndarray, "terms actions"]  # Negative where the action was hardly taken.

    def __call__(self, design: Design) -> PerAction:
        terms = self.basis.expand(design)
        return demoted(terms @ self.effects, terms @ self.support < 0)

    def arrays(self) -> dict[str, np.ndarray]:
        return vars(self.basis) | {"effects": self.effects, "support": self.support}


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees end to end, over the first `width` terms and the action's code."""

    roots: Int[np.ndarray, " trees"]
    children: Int[np.ndarray, "nodes 2"]
    feature: Int[np.ndarray, " nodes"]  # Negative at a leaf.
    number: Float[np.ndarray, " nodes"]  # A split's threshold, or a leaf's value.
    codes: Float[np.ndarray, "actions codes"]
    width: Int[np.ndarray, ""]
    # scikit-learn's own trees, which are quicker, until the policy is saved.
    live: Sequence[Any] = field(default=(), repr=False)

    @staticmethod
    def of(trees: Sequence[Any], codes: Float[np.ndarray, "actions codes"], width: int) -> "Forest":
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [
            np.column_stack([tree.children_left, tree.children_right]) + root
            for tree, root in zip(trees, roots, strict=True)
        ]
        numbers = [np.where(t.feature < 0, t.value[:, 0, 0], t.threshold) for t in trees]
        feature = np.concatenate([tree.feature for tree in trees]).astype(np.int32)
        nodes = np.vstack(children).astype(np.int32), feature, np.concatenate(numbers)
        return Forest(roots, *nodes, codes, np.array(width), trees)

    def __call__(self, design: Design) -> PerAction:
        return for_each_action(self._total, design[:, : self.width], self.codes) / len(self.roots)

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)[:-1]}

    def _total(self, inputs: Design) -> Float[np.ndarray, " rows"]:
        total = np.zeros(len(inputs))
        for place, root in enumerate(self.roots):
            leaves = (
                root + self.live[place].apply(inputs) if self.live else self._walk(root, inputs)
            )
            total += self.number[leaves]
        return total

    def _walk(self, root: int, inputs: Design) -> Int[np.ndarray, " rows"]:
        node, rows = np.full(len(inputs), root), np.arange(len(inputs))
        while len(rows := rows[self.feature[node[rows]] >= 0]):
            at = node[rows]
            node[rows] = self.children[at, 1 * (inputs[rows, self.feature[at]] > self.number[at])]
        return node


@dataclass(frozen=True, eq=False)
class HospitalValues:
    """One hospital's action values, and how much they count."""

    history: History
    values: Linear | Forest
    weight: float = 1

    def along(self, space: Space, log: Episodes) -> PerAction:
        return self.weight * self.values(self.history.along(space, log))


@dataclass(frozen=True, eq=False)
class RegressionPolicy(Policy):
    """Its memory is each part's, side by side."""

    kind: ClassVar[str] = "regression"
    space: Space
    parts: tuple[HospitalValues, ...]

    @property
    def takes_readings(self) -> bool:  # type: ignore[override]
        return self.space.readings is not None

    def begin(self, states: Seen) -> Memory:
        return np.hstack([part.history.begin(self.space.rows(states)) for part in self.parts])

    def values(self, memory: Memory, states: Seen) -> PerAction:
        rows, total = self.space.rows(states), np.zeros((len(states), self.space.n_actions))
        for part, own in self._with_memories(memory):
            total += part.weight * part.values(part.history.design(own, rows))
        return total

    def on_admission(self, rows: Rows) -> PerAction:
        """The values for new patients with these state columns."""
        designs = (part.history.design(part.history.begin(rows), rows) for part in self.parts)
        return np.sum([p.weight * p.values(d) for p, d in zip(self.parts, designs, strict=True)], 0)

    def act(self, memory: Memory, states: Seen) -> PerAction:
        allowed = self.space.allowed(self.space.rows(states))
        best = np.where(allowed, self.values(memory, states), -np.inf).argmax(axis=1)
        return np.eye(self.space.n_actions)[best]

    def observe(
        self, memory: Memory, states: Seen, actions: Int[np.ndarray, " patients"], next_states: Seen
    ) -> Memory:
        step = self.space.rows(states), actions, self.space.rows(next_states)
        return np.hstack([p.history.observe(own, *step) for p, own in self._with_memories(memory)])

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients classes"]:
        return memory[:, :0]

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{place}.{name}": array
            for place, part in enumerate(self.parts)
            for name, array in (
                part.history.arrays() | part.values.arrays() | {"weight": np.array(part.weight)}
            ).items()
        }

    @staticmethod
    def from_arrays(space: Space, **arrays: np.ndarray) -> "RegressionPolicy":
        parts = []
        for place in sorted({name.partition(".")[0] for name in arrays}):
            own = {n.partition(".")[2]: a for n, a in arrays.items() if n.startswith(f"{place}.")}
            history = History(*(own.pop(each.name) for each in fields(History)))
            weight = float(own.pop("weight"))
            lines = [own.pop(name) for name in ("effects", "support") if name in own]
            values = Linear(Basis(**own), *lines) if lines else Forest(**own, live=())
            parts.append(HospitalValues(history, values, weight))
        return RegressionPolicy(space, tuple(parts))

    def _with_memories(self, memory: Memory) -> list[tuple[HospitalValues, Memory]]:
        ends = np.cumsum([part.history.memory_size for part in self.parts])
        return list(zip(self.parts, np.split(memory, ends[:-1], axis=1), strict=True))
