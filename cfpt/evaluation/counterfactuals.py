"""What would have happened to logged patients under another policy."""

import jax
import numpy as np
from jaxtyping import Int

from cfpt.core.compiled import noise
from cfpt.core.compiled.batching import double_precision, jit
from cfpt.core.compiled.padding import bucket, padded
from cfpt.core.options import Sampling
from cfpt.core.replay import Replay, prepare, state_of
from cfpt.core.rollouts import Batch, trace_moves
from cfpt.data import UNKNOWN, Cohorts, Episodes
from cfpt.policies.tabular import TabularPolicy

_MOST_TRACE_ENTRIES = 2**22
_trace = jit(trace_moves, static_argnames=("horizon", "options"))


def _padded_replay(cohorts: Cohorts) -> Replay:
    return padded([cohorts.derive_if_small(prepare)])[0]


@double_precision
def replay_episodes(
    cohorts: Cohorts,
    chosen: Int[np.ndarray, " chosen"],
    policy: TabularPolicy,
    rng: np.random.Generator,
    w: float = 1,
    options: Sampling | None = None,
) -> Episodes:
    """A counterfactual of each chosen target episode, on the target's own counts.

    One that reaches an action with no data ends there, with the worst reward and an unknown
    next state.
    """
    space, replay = cohorts.space, cohorts.derive_if_small(_padded_replay)
    table = jax.tree.map(np.asarray, replay.table)
    per_node = policy.probabilities[table.state]
    if ((per_node > 0).sum(axis=1) == 1).all():
        per_node = per_node.argmax(axis=1).astype(np.int32)
    slots = bucket(min(len(chosen), _MOST_TRACE_ENTRIES // space.horizon))
    moves, lengths = [], []
    for first in range(0, len(chosen), slots):
        part = chosen[first : first + slots].astype(np.int32)
        batch = Batch(np.pad(part, (0, slots - len(part))), np.int32(len(part)), noise.new_key(rng))
        trace = np.asarray(
            _trace(replay, per_node, float(w), batch, space.horizon, options or Sampling())
        )[: len(part)]
        moves.append(trace[trace >= 0])
        lengths.append((trace >= 0).sum(axis=1))

    move, bounds = np.concatenate(moves), np.append(0, np.cumsum(np.concatenate(lengths)))
    stop = np.arange(space.n_actions)
    edge_state = state_of(replay.edge_key).astype(int)
    next_state = np.append(edge_state, np.full_like(stop, UNKNOWN))[move]
    state = np.roll(next_state, 1)
    state[bounds[:-1]] = cohorts.target.first_states[chosen]
    action = np.append(table.row % space.n_actions, stop)[move]
    reward = np.append(table.reward, np.full(len(stop), space.worst_reward))[move]
    return Episodes(state, action, reward, next_state, bounds)
