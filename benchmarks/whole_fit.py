"""A whole CFPT fit: our JAX program against the same algorithm as numba loops, in CPU seconds.

Both start from the same tables. Without rollouts they must find the same policy, and with them
the same mean reward.
"""

from functools import partial

import numba
import numpy as np
from sampling import scalar_fit
from timing import best_times

import cfpt
from cfpt.core.cfpi import DRAFT_SHARE, guided_table
from cfpt.core.planning import TIE
from cfpt.core.replay import Replay, prepare
from cfpt.core.solving import over_states
from cfpt.core.tables import Table
from cfpt.evaluation.truth import true_scores

SEEDS = 40
METHOD, WEIGHTS = cfpt.methods.CFPT(), cfpt.Weights()
DISCOUNT, MOST = METHOD.planning.discount, METHOD.planning.max_iterations
FLOOR, PATIENCE = METHOD.regpi.floor, METHOD.regpi.patience
ROUNDS, DRAFTS = METHOD.cfpi.rounds, METHOD.cfpi.drafts
TOLERANCE = 1e-12 / (1 - DISCOUNT)


@numba.njit
def normalised(bounds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.zeros(bounds[-1])
    for row in range(len(bounds) - 1):
        total = 0.0
        for edge in range(bounds[row], bounds[row + 1]):
            total += weights[edge]
        for edge in range(bounds[row], bounds[row + 1]):
            result[edge] = weights[edge] / total if total else 0
    return result


@numba.njit
def evaluate(
    table: Table, bounds: np.ndarray, chance: np.ndarray, policy: np.ndarray, values: np.ndarray
) -> None:
    """Gauss-Seidel in place, with staying put solved by hand."""
    n_nodes, n_actions = table.visits.shape
    paid, ends = np.zeros(n_nodes), np.zeros(n_nodes + 1, np.int32)
    successor, weight, n = np.empty(len(chance), np.uint32), np.empty(len(chance)), 0
    for node in range(n_nodes):
        row, stay = node * n_actions + policy[node], 0.0
        paid[node] = 0 if bounds[row] < bounds[row + 1] else table.worst_reward
        for edge in range(bounds[row], bounds[row + 1]):
            paid[node] += chance[edge] * table.reward[edge]
            if table.continues[edge] and table.successor[edge] == node:
                stay += DISCOUNT * chance[edge]
            elif table.continues[edge]:
                successor[n], weight[n] = table.successor[edge], DISCOUNT * chance[edge]
                n += 1
        paid[node] /= 1 - stay
        for link in range(ends[node], n):
            weight[link] /= 1 - stay
        ends[node + 1] = n
    change = np.inf
    while change > TOLERANCE * table.reward_scale:
        change = 0.0
        for node in range(n_nodes):
            value = paid[node]
            for link in range(np.uint32(ends[node]), np.uint32(ends[node + 1])):
                value += weight[link] * values[successor[link]]
            change, values[node] = max(change, abs(value - values[node])), value


@numba.njit
def improved(
    table: Table,
    chance: np.ndarray,
    values: np.ndarray,
    policy: np.ndarray,
    pull: np.ndarray,
    lam: float,
) -> np.ndarray:
    q = np.where(table.visits.ravel() > 0, 0, table.worst_reward)
    for edge in range(len(chance)):
        onward = DISCOUNT * values[table.successor[edge]] * table.continues[edge]
        q[table.row[edge]] += chance[edge] * (table.reward[edge] + onward)
    lowest, result = min(table.worst_reward, q.min()), policy.copy()
    scores, log_floor = np.empty(pull.shape[1]), np.log(FLOOR)
    for node in range(len(policy)):
        for action in range(len(scores)):
            nu = (q[node * len(scores) + action] - lowest) / table.reward_scale
            scores[action] = lam * (np.log(nu) if nu > FLOOR else log_floor) + pull[node, action]
        good = scores.max() - TIE
        if scores[policy[node]] < good:
            result[node] = np.argmax(scores >= good)
    return result


@numba.njit
def searched(
    table: Table,
    bounds: np.ndarray,
    chance: np.ndarray,
    values: np.ndarray,
    policy: np.ndarray,
    pull: np.ndarray,
    lam: float,
) -> np.ndarray:
    """RegPI until a policy comes back or it stalls. The best of those last policies stands."""
    policies, totals = [policy][:0], [0.0][:0]  # Newest first.
    fewest, stalled, period = len(policy) + 1, 0, 0
    while not period and stalled < PATIENCE and len(policies) < MOST:
        evaluate(table, bounds, chance, policy, values)
        policies.insert(0, policy)
        totals.insert(0, values.sum() / table.reward_scale)
        policy = improved(table, chance, values, policy, pull, lam)
        changes = (policy != policies[0]).sum()
        fewest, stalled = (changes, 0) if changes < fewest else (fewest, stalled + 1)
        for age in range(min(len(policies), PATIENCE), 0, -1):
            period = age if np.array_equal(policy, policies[age - 1]) else period
    last = np.array(totals[: period or PATIENCE])
    return policies[np.argmax(last >= last.max() - TIE)]


@numba.njit
def numba_fit(
    replay: Replay, log_source: np.ndarray, policy: np.ndarray, w: float, eta: float, lam: float
) -> np.ndarray:
    table, pull = replay.table, (1 - lam) * log_source
    bounds = np.searchsorted(table.row, np.arange(table.visits.size + 1))
    values = np.zeros(len(policy))
    if eta == 1:
        return searched(table, bounds, table.probability, values, policy, pull, lam)
    for number in range(ROUNDS):
        size = -(-replay.n_episodes // (DRAFT_SHARE if number < DRAFTS else 1))
        counts = scalar_fit(replay, policy, size, w, number << 32)
        mixed = eta * table.probability + (1 - eta) * normalised(bounds, counts)
        chance = normalised(bounds, mixed)
        if number < DRAFTS:
            evaluate(table, bounds, chance, policy, values)
            policy = improved(table, chance, values, policy, pull, lam)
        else:
            policy = searched(table, bounds, chance, values, policy, pull, lam)
    return policy


def peer(cohorts: cfpt.Cohorts, weights: cfpt.Weights) -> cfpt.TabularPolicy:
    _, guide = cohorts.derive(guided_table, METHOD.planning, METHOD.regpi)
    actions = numba_fit(cohorts.derive(prepare), *guide, weights.w, weights.eta, weights.lam)
    space = cohorts.space
    return cfpt.TabularPolicy.deterministic(over_states(space, actions, 0), space.n_actions)


def ours(cohorts: cfpt.Cohorts, weights: cfpt.Weights) -> cfpt.TabularPolicy:
    return METHOD.fit(cohorts, weights).policy


def main() -> None:
    times, rewards, rng = [], [], np.random.default_rng(0)
    for task in map(cfpt.Sepsis().task, range(SEEDS)):
        plain = (fit(task.cohorts, cfpt.Weights(eta=1)).actions for fit in (ours, peer))
        np.testing.assert_array_equal(*plain)
        rivals = {"JAX": partial(ours, task.cohorts, WEIGHTS)}
        rivals["numba"] = partial(peer, task.cohorts, WEIGHTS)
        times.append(list(best_times(rivals, repeats=3).values()))
        scores = (true_scores(task.truth.target, fit(), rng) for fit in rivals.values())
        rewards.append([each["true_reward"] for each in scores])
    gaps, (jax, loops) = np.diff(rewards), np.mean(times, axis=0)
    assert abs(gaps.mean()) < 3 * gaps.std(ddof=1) / np.sqrt(SEEDS), gaps.mean()
    print(f"mean true rewards over {SEEDS} seeds:", np.mean(rewards, axis=0).round(3))
    print(f"JAX {jax:.4f} s, numba {loops:.4f} s. JAX / numba: {jax / loops:.2f}")


if __name__ == "__main__":
    main()
