"""Both logs as bags of distinct events, and the variables that a model explains in them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.latent.overfitting import Codes

_ADMISSION = -1  # The action of the event that starts an episode.


class Cases(NamedTuple):
    """Situations that a table is asked about."""

    hospital: Codes
    state: Codes
    action: Codes
    next_state: Codes
    latent: Codes

    def take(self, index: np.ndarray) -> "Cases":
        return Cases(*(column[index] for column in self))


@dataclass(frozen=True, eq=False)
class Attribute:
    """Something discrete about a case: one of its columns, or a feature of one of its states."""

    name: str
    column: str
    levels: int
    by_state: Int[np.ndarray, " states"] | None = None

    def of(self, cases: Cases) -> Codes:
        values = getattr(cases, self.column)
        return values if self.by_state is None else self.by_state[values]


MOST_CLASSES = 16  # A budget: the largest `max_classes` allowed.
CLASS = Attribute("class", "latent", MOST_CLASSES)
HOSPITAL = Attribute("hospital", "hospital", 2)


class Level(NamedTuple):
    parent: Attribute
    alpha: float  # How many observations the table without this parent is worth.


@dataclass(frozen=True, eq=False)
class Variable:
    """An attribute to predict, and the chain of parents that refine its table one by one."""

    role: Literal["admission", "behavior", "dynamics"]
    value: Attribute
    candidates: tuple[Attribute, ...]
    chain: tuple[Level, ...] = ()

    @property
    def parents(self) -> list[Attribute]:
        return [level.parent for level in self.chain]

    def applies(self, cases: Cases) -> Bool[np.ndarray, " cases"]:
        if self.role == "admission":
            return cases.action == _ADMISSION
        if self.role == "behavior":
            return cases.action != _ADMISSION
        return (cases.next_state != UNKNOWN) & (self.value.of(cases) >= 0)

    def with_chain(self, chain: list[Level]) -> "Variable":
        return replace(self, chain=tuple(chain))


def variables_of(space: Space, factored: bool) -> list[Variable]:
    """Admission, behaviour, then the next state: whole, or one feature at a time."""
    state = Attribute("state", "state", space.n_states)
    action = Attribute("action", "action", space.n_actions)
    variables = [
        Variable("admission", state, (CLASS, HOSPITAL)),
        Variable("behavior", action, (state, CLASS, HOSPITAL)),
    ]
    always = (action, CLASS, HOSPITAL)
    if not factored or space.features is None:
        whole = Attribute("next state", "next_state", space.n_states, np.arange(space.n_states))
        return [*variables, Variable("dynamics", whole, (state, *always))]
    features = space.features
    columns = list(zip(features.names, map(len, features.levels), features.values.T, strict=True))
    known = [Attribute(name, "state", levels, values) for name, levels, values in columns]
    if (bare := features.values[:, 0] < 0).any():
        ending = Attribute("ending", "next_state", bare.sum() + 1, bare.cumsum() * bare)
        variables.append(Variable("dynamics", ending, (*known, *always)))
    for name, levels, values in columns:
        value = Attribute(f"next {name}", "next_state", levels, values)
        variables.append(Variable("dynamics", value, (*known, *always)))
        known.append(value)  # Later features may depend on this one's new value.
    return variables


@dataclass(frozen=True, eq=False)
class Events:
    cases: Cases  # One per distinct event, all in class 0.
    bags: csr_array  # Episodes by events.
    hospital: Int[np.ndarray, " episodes"]

    @staticmethod
    def of(logs: Mapping[int, Episodes], space: Space) -> "Events":
        shape = (2, space.n_states, space.n_actions + 1, space.n_states + 1)
        keys, episodes, offset = [], [], 0
        for hospital, log in logs.items():
            steps = hospital, log.state, log.action + 1, log.next_state + 1
            keys += [
                np.ravel_multi_index(c, shape) for c in (steps, (hospital, log.first_states, 0, 0))
            ]
            episodes += [offset + log.episode, offset + np.arange(len(log))]
            offset += len(log)
        distinct, event = np.unique(np.concatenate(keys), return_inverse=True)
        site, state, action, next_state = np.unravel_index(distinct, shape)
        return Events(
            Cases(site, state, action - 1, next_state - 1, np.zeros_like(state)),
            csr_array((np.ones(len(event)), (np.concatenate(episodes), event))),
            np.repeat(list(logs), [len(log) for log in logs.values()]),
        )

    @cached_property
    def by_event(self) -> csr_array:
        return csr_array(self.bags.T)

    def in_each_class(self, n_classes: int) -> Cases:
        """Every event once per class, in the order of a raveled events-by-classes array."""
        n_events = len(self.cases.state)
        repeated = self.cases.take(np.repeat(np.arange(n_events), n_classes))
        return repeated._replace(latent=np.tile(np.arange(n_classes), n_events))
