"""A target log and both hospitals' transition rows, laid out for counterfactual rollouts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from cfpt.core import lookup
from cfpt.core.padding import roomy
from cfpt.core.tables import Table, table_of
from cfpt.data import UNKNOWN, Cohorts, Counts, Episodes

STATE_BITS = 24
SOURCE_FLAG = 1 << 62


class Replay(NamedTuple):
    """A transition's key is `row << STATE_BITS | next state`, plus `SOURCE_FLAG` in the source."""

    table: Table
    edge_state: Int[ArrayLike, " edges"]
    transitions: lookup.Lookup
    probability: Float[ArrayLike, " both_edges"]  # The target's edges, then the source's.
    # An edge per logged step, sorted by row: a uniform pick from a row's range samples that row.
    urn: Int[ArrayLike, " steps"]
    urn_start: Int[ArrayLike, "nodes actions"]
    step_edge: Int[ArrayLike, " steps"]
    step_source_probability: Float[ArrayLike, " steps"]
    first_node: Int[ArrayLike, " episodes"]
    first_step: Int[ArrayLike, " episodes"]
    length: Int[ArrayLike, " episodes"]
    n_episodes: Int[ArrayLike, ""]
    horizon: Int[ArrayLike, ""]


def prepare(cohorts: Cohorts) -> Replay:
    space, source, target = cohorts.space, cohorts.source_counts, cohorts.target
    counts = target.counts
    table = cohorts.derive(table_of, "target")
    nodes, visits = np.asarray(table.state), np.asarray(table.visits)

    def keys(log: Episodes | Counts, chosen: np.ndarray | slice) -> Int[np.ndarray, " chosen"]:
        row = np.searchsorted(nodes, log.state[chosen]) * space.n_actions + log.action[chosen]
        return row.astype(np.int64) << STATE_BITS | log.next_state[chosen]

    shared = counts.pair_counts(space)[source.state, source.action] > 0
    source_probability = np.asarray(cohorts.derive(table_of, "source").probability)[shared]
    target_keys, source_keys = keys(counts, slice(None)), keys(source, shared)
    in_source = np.zeros(len(target_keys))
    _, ours, theirs = np.intersect1d(target_keys, source_keys, return_indices=True)
    in_source[ours] = source_probability[theirs]

    known = target.next_state != UNKNOWN
    step_edge = np.searchsorted(target_keys, keys(target, known)).astype(np.int32)
    length = np.bincount(target.episode[known], minlength=len(target)).astype(np.int32)
    return Replay(
        table=table,
        edge_state=counts.next_state.astype(np.int32),
        transitions=lookup.build(np.append(target_keys, source_keys + SOURCE_FLAG)),
        probability=roomy(np.append(table.probability, source_probability).astype(np.float32)),
        urn=roomy(np.sort(step_edge)),
        urn_start=(visits.cumsum().reshape(visits.shape) - visits).astype(np.int32),
        step_edge=roomy(step_edge),
        step_source_probability=roomy(in_source[step_edge].astype(np.float32)),
        first_node=np.searchsorted(nodes, target.first_states).astype(np.int32),
        first_step=(length.cumsum() - length).astype(np.int32),
        length=length,
        n_episodes=np.int32(len(target)),
        horizon=np.int32(space.horizon),
    )
