"""A target log and both hospitals' transition rows, laid out for counterfactual rollouts."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float, Int, UInt64

from cfpt.core.compiled import lookup
from cfpt.core.compiled.padding import roomy
from cfpt.core.tables import Table, table_of
from cfpt.data import UNKNOWN, Cohorts, Counts, Episodes

STATE_BITS = 24
SOURCE_FLAG = np.uint64(1 << 62)
PAST_LOG = -1
Keys: TypeAlias = UInt64[Any, "*keys"]


class Replay(NamedTuple):
    """A transition's key is `row << STATE_BITS | next state`, plus `SOURCE_FLAG` in the source."""

    table: Table
    edge_key: UInt64[ArrayLike, " edges"]
    source_probability: Float[ArrayLike, " edges"]
    transitions: lookup.Lookup
    # By position in `transitions`: the target's edges, the source's, and 0 for any other.
    probability: Float[ArrayLike, " positions"]
    # An edge per logged step, sorted by row: a uniform pick from a row's range samples that row.
    urn: Int[ArrayLike, " draws"]
    urn_start: Int[ArrayLike, "nodes actions"]
    step_edge: Int[ArrayLike, " steps"]  # Each episode's edges in order, then `PAST_LOG`.
    first_node: Int[ArrayLike, " episodes"]
    first_step: Int[ArrayLike, " episodes"]
    n_episodes: Int[ArrayLike, ""]
    horizon: Int[ArrayLike, ""]


def state_of(key: Keys) -> Keys:
    return key & np.uint64(2**STATE_BITS - 1)


def prepare(cohorts: Cohorts) -> Replay:
    space, source, target = cohorts.space, cohorts.source_counts, cohorts.target
    counts = target.counts
    table = cohorts.derive_if_small(table_of, "target")
    nodes, visits = np.asarray(table.state), np.asarray(table.visits)

    def keys(log: Episodes | Counts, chosen: np.ndarray | slice) -> UInt64[np.ndarray, " chosen"]:
        row = np.searchsorted(nodes, log.state[chosen]) * space.n_actions + log.action[chosen]
        return (row.astype(np.int64) << STATE_BITS | log.next_state[chosen]).astype(np.uint64)

    shared = counts.pair_counts(space)[source.state, source.action] > 0
    source_probability = np.asarray(cohorts.derive_if_small(table_of, "source").probability)[shared]
    target_keys, source_keys = keys(counts, slice(None)), keys(source, shared)
    in_source = np.zeros(len(target_keys), np.float32)
    _, ours, theirs = np.intersect1d(target_keys, source_keys, return_indices=True)
    in_source[ours] = source_probability[theirs]

    known = target.next_state != UNKNOWN
    edges = np.searchsorted(target_keys, keys(target, known)).astype(np.int32)
    length = np.bincount(target.episode[known], minlength=len(target))
    probability = np.concatenate([np.asarray(table.probability), source_probability, [0]])
    return Replay(
        table=table,
        edge_key=target_keys,
        source_probability=in_source,
        transitions=lookup.build(np.append(target_keys, source_keys + SOURCE_FLAG)),
        probability=roomy(probability.astype(np.float32)),
        urn=roomy(np.sort(edges)),
        urn_start=(visits.cumsum().reshape(visits.shape) - visits).astype(np.int32),
        step_edge=roomy(np.insert(edges, length.cumsum(), PAST_LOG)),
        first_node=np.searchsorted(nodes, target.first_states).astype(np.int32),
        first_step=((length + 1).cumsum() - length - 1).astype(np.int32),
        n_episodes=np.int32(len(target)),
        horizon=np.int32(space.horizon),
    )
