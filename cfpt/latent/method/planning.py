"""Plan on a latent-class kernel, for a patient whose class is never seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from cfpt.core.options import Planning
from cfpt.latent.classes.kernel import Kernel
from cfpt.latent.policies.belief import BeliefPolicy
from cfpt.policies.tabular import TabularPolicy

_SWEEPS, _STATE_ONLY_ROUNDS = 50, 15  # Budgets of time.
_SETTLED = 1e-7
HABIT = 1e-6  # Breaks ties in favour of the clinicians' usual action.

PerClass = Float[np.ndarray, "classes states"]
Q = Float[np.ndarray, "classes states actions"]


class Bellman(NamedTuple):
    """Q = reward + onward @ V, over every class's states. `onward` includes the discount."""

    reward: Q
    onward: csr_array
    planning: Planning

    def q(self, values: Float[np.ndarray, " full_states"]) -> Q:
        return self.reward + (self.onward @ values).reshape(self.reward.shape)

    def following(self, actions: Int[np.ndarray, "classes states"]) -> tuple[np.ndarray, csr_array]:
        rows = np.arange(actions.size) * self.reward.shape[2] + actions.ravel()
        return self.reward.ravel()[rows], self.onward[rows]

    def optimal_q(self) -> Q:
        """As if the class were known, by modified policy iteration."""
        values = np.zeros(self.onward.shape[1])
        for _ in range(self.planning.max_iterations):
            q = self.q(values)
            if np.abs(q.max(axis=2).ravel() - values).max() <= _SETTLED * np.abs(q).max():
                break
            reward, onward = self.following(q.argmax(axis=2))
            for _ in range(_SWEEPS):
                values = reward + onward @ values
        return q


def cautious_on_classes(
    kernel: Kernel, habit: Float[np.ndarray, "states actions"], caution: float, planning: Planning
) -> Bellman:
    """Each action costs `caution` posterior standard deviations of its own value."""
    space, entries = kernel.space, kernel.matrix.tocoo()
    (row, column), probability = entries.coords, entries.data
    n_rows = entries.shape[0]
    n_full = n_rows // space.n_actions
    goes_on = ~kernel.ends[column]
    reached = (row // habit.size * space.n_states + column) * goes_on
    weight = planning.discount * goes_on
    onward = csr_array(
        ((probability * weight)[goes_on], (row[goes_on], reached[goes_on])), (n_rows, n_full)
    )
    scale = np.abs(kernel.entry_reward).max() or 1
    reward = (kernel.matrix @ kernel.entry_reward).reshape(-1, *habit.shape)
    problem = Bellman(reward + kernel.action_reward + HABIT * scale * (habit - 1), onward, planning)

    outcome = (
        kernel.entry_reward[column] + weight * problem.optimal_q().max(axis=2).ravel()[reached]
    )
    mean = np.bincount(row, probability * outcome, n_rows)
    variance = np.bincount(row, probability * (outcome - mean[row]) ** 2, n_rows)
    cost = caution * np.sqrt(variance * kernel.doubt).reshape(reward.shape)
    return problem._replace(reward=problem.reward - cost)


def belief_policy(problem: Bellman, kernel: Kernel, admissions: PerClass) -> BeliefPolicy:
    n_classes, n_states, n_actions = problem.reward.shape
    entries = kernel.matrix[:, :n_states].tocoo()
    latent, pair = np.divmod(entries.coords[0].astype(np.int64), n_states * n_actions)
    transitions, place = np.unique(pair * n_states + entries.coords[1], return_inverse=True)
    likelihood = np.zeros((len(transitions), n_classes), np.float32)
    likelihood[place, latent] = entries.data
    q = problem.optimal_q().transpose(1, 0, 2).copy()
    return BeliefPolicy(q, (admissions / admissions.sum(axis=0)).T, transitions, likelihood)


def state_only_policy(problem: Bellman, admissions: PerClass) -> TabularPolicy:
    """Improve each state's action for the mix of classes that the policy itself brings there.

    That need not improve the whole, so the best policy met is kept.
    """
    shape = admissions.shape
    q, occupancy = problem.optimal_q(), admissions
    values: dict[bytes, float] = {}
    for _ in range(_STATE_ONLY_ROUNDS):
        actions = np.einsum("cs,csa->sa", occupancy, q).argmax(axis=1)
        if actions.tobytes() in values:
            break
        reward, onward = problem.following(np.broadcast_to(actions, shape))
        value = series(onward, reward, problem.planning.discount)
        occupancy = series(onward.T, admissions.ravel(), problem.planning.discount).reshape(shape)
        values[actions.tobytes()], q = admissions.ravel() @ value, problem.q(value)
    best = np.frombuffer(max(values, key=values.__getitem__), actions.dtype)
    return TabularPolicy.deterministic(best, problem.reward.shape[2])


def series(matrix: csr_array, start: np.ndarray, discount: float) -> np.ndarray:
    """start + matrix @ start + matrix @ matrix @ start + ..."""
    total, term = start.copy(), start
    for _ in range(min(int(np.log(_SETTLED) / np.log(discount)) + 1, 100_000)):
        term = matrix @ term
        total += term
        if np.abs(term).max() <= _SETTLED * np.abs(start).max():
            break
    return total
