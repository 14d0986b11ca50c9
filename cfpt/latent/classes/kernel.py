"""A mixture's dynamics in the target, written out as a sparse kernel with rewards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import TARGET, Counts, Space
from cfpt.data.sampling import SparseRows
from cfpt.latent.base import RARE_SUCCESSOR, SEEN
from cfpt.latent.classes.events import Cases
from cfpt.latent.classes.mixture import Mixture
from cfpt.latent.classes.tables import ConditionalTable

# Budgets of memory: for the kernel, for one of its rows at the least, and for one block of work.
_MOST_ENTRIES = 12_000_000
_FEWEST_SUCCESSORS = 8
_BLOCK_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Kernel:
    """Row `(class * n_states + state) * n_actions + action` is the distribution of the next state.

    One more column stands for "no data": a state that neither log shows, or an action that the
    model cannot speak for. It ends the episode with the worst reward.
    """

    space: Space
    supported: Bool[np.ndarray, "classes states actions"]
    matrix: csr_array
    entry_reward: Float[np.ndarray, " states_plus_1"]
    action_reward: Float[np.ndarray, "states actions"]
    doubt: Float[np.ndarray, " rows"]  # Posterior variance of a mean, over that of one draw.

    @cached_property
    def rows(self) -> SparseRows:
        return SparseRows(self.matrix)

    @cached_property
    def ends(self) -> Bool[np.ndarray, " states_plus_1"]:
        return np.append(self.space.terminal, True)

    def row(self, latent: np.ndarray, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return (latent * self.space.n_states + state) * self.space.n_actions + action


def kernel_of(
    mixture: Mixture,
    counts: Counts,
    space: Space,
    factored: bool,
    visits: Float[np.ndarray, "classes states actions"],
) -> Kernel:
    """A factored model speaks for any seen action in any seen state.

    A table speaks only for pairs seen in that class. Clinicians choose by class, so to borrow
    another class's row would bring back the confounding that the classes remove.
    """
    n_states, shape = space.n_states, visits.shape
    known = np.union1d(counts.state, counts.next_state)
    supported = visits >= SEEN
    if factored:
        live = np.isin(np.arange(n_states), known) & ~space.terminal
        supported = np.broadcast_to(np.outer(live, visits.any(axis=(0, 1))), shape)
    rows = np.flatnonzero(supported)
    tables = [table for table in mixture.tables if table.variable.role == "dynamics"]
    width = max(_MOST_ENTRIES // max(len(rows), 1), _FEWEST_SUCCESSORS)
    widest = max(table.variable.value.levels for table in tables)
    block = max(_BLOCK_ENTRIES // (widest * (min(width, len(known)) if factored else 1)), 1)

    doubt = np.zeros(np.prod(shape))
    others = np.setdiff1d(np.arange(len(doubt)), rows)
    parts = [(others, np.full(len(others), n_states), np.ones(len(others)))]
    for chunk in np.split(rows, range(block, len(rows), block)) if len(rows) else ():
        latent, state, action = np.unravel_index(chunk, shape)
        cases = Cases(
            np.full_like(state, TARGET), state, action, np.full_like(state, known[0]), latent
        )
        origin, reached, probability, doubt[chunk] = _successors(
            tables, cases, known, width, n_states
        )
        parts.append((chunk[origin], reached, probability))
    row, column, probability = map(np.concatenate, zip(*parts, strict=True))
    probability /= np.bincount(row, probability)[row]
    matrix = csr_array((probability, (row, column)), (len(doubt), n_states + 1))
    return Kernel(space, supported, matrix, *_mean_rewards(counts, space), doubt)


def _successors(
    tables: list[ConditionalTable],
    cases: Cases,
    known: Int[np.ndarray, " known"],
    width: int,
    no_data: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Float[np.ndarray, " cases"]]:
    """Multiply the tables out one at a time, following only values that lead to a known state.

    Known states that agree on the values so far form a branch, named by any one of its states.
    """
    n_cases = len(cases.state)
    origin, example, probability = np.arange(n_cases), cases.next_state, np.ones(n_cases)
    branch = np.zeros(no_data, np.int64)
    lost, doubt = np.zeros(n_cases), np.zeros(n_cases)
    for table in tables:
        attribute = table.variable.value
        assert attribute.by_state is not None
        context, distributions, unsure = table.distributions(
            cases.take(origin)._replace(next_state=example)
        )
        doubt = np.maximum(doubt, np.bincount(origin, probability * unsure[context], n_cases))
        weights = probability[:, None] * distributions[context]
        # A bare outcome has no features, so it passes through as value 0.
        if (bare := attribute.by_state[example] < 0).any():
            weights[bare] = probability[bare, None] * (np.arange(attribute.levels) == 0)
        parent, value = _likeliest(weights, origin, width * n_cases)
        wanted = branch[example[parent]] * attribute.levels + value
        keys = branch[known] * attribute.levels + np.maximum(attribute.by_state[known], 0)
        distinct, first, branch[known] = np.unique(keys, return_index=True, return_inverse=True)
        found = pd.Index(distinct).get_indexer(wanted)
        origin, probability, exists = origin[parent], weights[parent, value], found >= 0
        lost += np.bincount(origin[~exists], probability[~exists], n_cases)
        origin, probability, example = (
            origin[exists],
            probability[exists],
            known[first][found[exists]],
        )
    leaking = np.flatnonzero(lost)
    return (
        np.append(origin, leaking),
        np.append(example, np.full(len(leaking), no_data)),
        np.append(probability, lost[leaking]),
        doubt,
    )


def _likeliest(
    weights: Float[np.ndarray, "branches values"], origin: Int[np.ndarray, " branches"], most: int
) -> tuple[np.ndarray, ...]:
    """The entries worth keeping. Each case keeps its likeliest, however little room there is."""
    top = np.zeros(origin.max(initial=0) + 1)
    np.maximum.at(top, origin, weights.max(axis=1))
    relative = weights / top[origin, None]
    keep = (weights >= RARE_SUCCESSOR) | (relative == 1)
    if keep.sum() > most:
        keep &= relative >= np.partition(relative[keep], -most)[-most]
    return np.nonzero(keep)


def _mean_rewards(
    counts: Counts, space: Space
) -> tuple[Float[np.ndarray, " states_plus_1"], Float[np.ndarray, "states actions"]]:
    """The mean reward of the state entered, plus what remains by action, then by pair."""
    residual, means = counts.reward_sum.copy(), []
    pairs = counts.state * space.n_actions + counts.action
    sizes = space.n_states, space.n_actions, space.n_states * space.n_actions
    for group, size in zip((counts.next_state, counts.action, pairs), sizes, strict=True):
        totals = np.maximum(np.bincount(group, counts.count, size), 1)
        means.append(np.bincount(group, residual, size) / totals)
        residual -= means[-1][group] * counts.count
    return np.append(means[0], space.worst_reward), means[1] + means[2].reshape(space.n_states, -1)
