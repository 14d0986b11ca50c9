"""100,000 counterfactual episodes (50 full rounds): JAX against a compiled loop and dense NumPy.

Each counts the transitions made, and is timed in CPU seconds. Their mean returns must agree.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np
from timing import best_times

import cfpt
from cfpt.core.compiled import noise
from cfpt.core.compiled.batching import run_batched
from cfpt.core.options import WIDTH, Sampling
from cfpt.core.replay import PAST_LOG, SOURCE_FLAG, STATE_BITS, Replay, prepare
from cfpt.core.rollouts import count_moves, resample

ROUNDS, BATCH, W = 50, 2000, 0.8
EPISODES = ROUNDS * BATCH
U64 = np.uint64
STATE_MASK = U64(2**STATE_BITS - 1)


def jax_fit(replay: Replay, setting: jax.Array) -> jax.Array:
    """`setting` is w and then the policy, so that each member of a batch has its own."""

    def one_round(number: jax.Array) -> jax.Array:
        batch = resample(replay, BATCH, 2048, noise.bits(U64(1), number))
        return count_moves(replay, setting[1:].astype(jnp.int32), setting[0], batch, Sampling())

    return jax.lax.map(one_round, jnp.arange(ROUNDS, dtype=jnp.uint64)).sum(axis=0)


@numba.njit(inline="always")
def two_uniforms(counter: int) -> tuple[float, float]:
    z = U64(counter) * U64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
    z ^= z >> U64(31)
    half, scale = np.float32(0.5), np.float32(2.0**-23)
    high, low = np.int32(z >> U64(41)), np.int32(z & U64(2**23 - 1))
    return (np.float32(high) + half) * scale, (np.float32(low) + half) * scale


@numba.njit(inline="always")
def find(table: tuple, key: np.uint64) -> int:
    first, second = key * table.first_multiplier, key * table.second_multiplier
    shift = U64(64) - table.width
    one = table.slots[first >> shift] ^ (first << table.width)
    other = table.slots[(second >> shift) + (U64(1) << table.width)] ^ (second << table.width)
    return np.int64(min(one, other, table.size))


@numba.njit
def scalar_fit(replay: Replay, policy: np.ndarray, episodes: int, w: float, n: int) -> np.ndarray:
    """The same algorithm, tables and generator, skipping all work that a branch can skip.

    The random numbers are counted from `n`.
    """
    table, lookup, n_edges = replay.table, replay.transitions, len(replay.edge_key)
    counts = np.zeros(n_edges + 1, np.int64)
    for _ in range(episodes):
        n += 1
        episode = int(two_uniforms(n)[0] * replay.n_episodes)
        node, step = replay.first_node[episode], replay.first_step[episode]
        for _ in range(replay.horizon):
            action = policy[node]
            visits, row = table.visits[node, action], node * table.visits.shape[1] + action
            if visits == 0:
                counts[n_edges] += 1
                break
            n += 1
            coin, u0 = two_uniforms(n)
            edge = replay.step_edge[step]
            if edge == PAST_LOG:
                edge = replay.urn[replay.urn_start[node, action] + int(coin * visits)]
            else:
                step += 1
                in_source, logged_key = replay.source_probability[edge], replay.edge_key[edge]
                from_source, k = coin >= w and in_source > 0, logged_key & STATE_MASK
                q_row, p_row = U64(row << STATE_BITS), logged_key - k
                if from_source or q_row != p_row:
                    p_k = in_source if from_source else replay.probability[edge]
                    p_row += SOURCE_FLAG if from_source else U64(0)
                    edge_k = find(lookup, q_row + k)
                    e0, clock = -np.log(u0), np.float32(0)
                    while True:
                        n += 1
                        wait, pick = two_uniforms(n)
                        clock -= np.log(wait)
                        if clock * replay.probability[edge_k] > e0 * p_k:
                            edge = edge_k
                            break
                        edge = replay.urn[replay.urn_start[node, action] + int(pick * visits)]
                        c = find(lookup, p_row + (replay.edge_key[edge] & STATE_MASK))
                        if clock * replay.probability[edge] > e0 * replay.probability[c]:
                            break
            counts[edge] += 1
            if not table.continues[edge]:
                break
            node = table.successor[edge]
    return counts


def dense_logs(counts: cfpt.data.Counts) -> np.ndarray:
    dense = np.zeros((720, 8, 720), np.float32)
    dense[counts.state, counts.action, counts.next_state] = counts.count
    with np.errstate(divide="ignore"):
        return np.log(dense / np.maximum(dense.sum(axis=2, keepdims=True), 1))


def dense_round(task: cfpt.Task, logs: list[np.ndarray], policy: np.ndarray) -> float:
    """One round of top-down sampling over all 720 outcomes, in float32, on live episodes only."""
    (log_target, log_source), target, rng = logs, task.cohorts.target, np.random.default_rng(0)
    reward = task.truth.target.dynamics.reward
    supported = np.isfinite(log_target).any(axis=2)
    episode = rng.integers(len(target), size=BATCH)
    state, total = target.first_states[episode], 0.0
    for time in range(20):
        has_data = supported[state, policy[state]]
        total -= (~has_data).sum()
        episode, state = episode[has_data], state[has_data]
        gumbel = -np.log(
            rng.standard_exponential((len(state), 720), np.float32) + np.float32(1e-30)
        )
        logged = np.flatnonzero(time < target.lengths[episode])
        step = target.bounds[episode[logged]] + time
        s, a, k = target.state[step], target.action[step], target.next_state[step]
        log_p, each = log_target[s, a], np.arange(len(step))
        from_source = (rng.random(len(step)) >= W) & np.isfinite(log_source[s, a, k])
        log_p[from_source] = log_source[s[from_source], a[from_source]]
        top = gumbel[logged, k]
        posterior = -np.log(np.exp(log_p - top[:, None]) + np.exp(-gumbel[logged]))
        posterior[each, k] = top - log_p[each, k]
        gumbel[logged] = posterior
        state = (gumbel + log_target[state, policy[state]]).argmax(axis=1)
        total += reward[state].sum()
        episode, state = episode[reward[state] == 0], state[reward[state] == 0]
    return total / BATCH


def main() -> None:
    task = cfpt.Sepsis().task(0)
    cohorts = task.cohorts
    policy = cfpt.methods.RegPI().fit(cohorts, cfpt.Weights()).policy.actions
    replay = prepare(cohorts)
    per_node, reward = policy[replay.table.state].astype(np.int32), replay.table.reward
    setting = np.append(W, np.pad(per_node, (0, 320 - len(per_node))))
    logs = [dense_logs(cohorts.target.counts), dense_logs(cohorts.source_counts)]
    rivals = {
        "JAX, batched": partial(run_batched, jax_fit, [replay] * WIDTH, [setting] * WIDTH),
        "JAX, one point": partial(run_batched, jax_fit, [replay], [setting]),
        "numba": partial(scalar_fit, replay, per_node, EPISODES, W, 0),
        "dense NumPy": partial(dense_round, task, logs, policy),
    }
    times = best_times(rivals, repeats=7)
    times["JAX, batched"] /= WIDTH
    times["dense NumPy"] *= ROUNDS

    def mean_return(counts: np.ndarray) -> float:
        return (counts[: len(reward)] @ reward - counts[len(reward) :].sum()) / EPISODES

    returns = [mean_return(rivals["JAX, batched"]()[0]), mean_return(rivals["numba"]())]
    returns.append(rivals["dense NumPy"]())
    assert abs(returns[0] - returns[1]) < 0.01 and abs(returns[0] - returns[2]) < 0.05, returns
    print("mean returns:", np.round(returns, 3))
    for name, seconds in times.items():
        print(f"{name:15} {seconds:8.3f} s  {seconds / times['JAX, batched']:7.2f} x batched JAX")
    print(f"batched JAX / numba: {times['JAX, batched'] / times['numba']:.2f} (target: at most 1)")


if __name__ == "__main__":
    main()
