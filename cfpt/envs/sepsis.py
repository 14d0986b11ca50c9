"""The paper's environment: two simulated hospitals with different shares of diabetic patients."""

from functools import cache
from typing import Literal

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cfpt.envs import sepsis_kernel
from cfpt.envs.base import Environment
from cfpt.policy import TabularPolicy
from cfpt.settings import Count, Settings, Share
from cfpt.simulator import Hospital
from cfpt.task import Task, simulate

_CLINICIANS_DISCOUNT = 0.99
_TIE = 1e-9


class SourcePopulation(Settings):
    p_diabetes: Share = 0.1
    episodes: Count = 10_000


class TargetPopulation(Settings):
    p_diabetes: Share = 0.8
    episodes: Count = 2_000


class Behavior(Settings):
    """The best action gets `1 - epsilon` and the others share the rest.

    The published clinicians plan as if rewards kept accruing after death or discharge.
    """

    epsilon: Share = 0.15
    stop_at_terminal: bool = False


class Sepsis(Environment):
    """The sepsis simulator, with diabetes hidden from learners."""

    version: Literal["published", "sim-v2"] = "published"
    source: SourcePopulation = SourcePopulation()
    target: TargetPopulation = TargetPopulation()
    behavior: Behavior = Behavior()

    def hospital(self, p_diabetes: float) -> Hospital:
        dynamics = sepsis_kernel.dynamics(self.version)
        n_actions, epsilon = dynamics.space.n_actions, self.behavior.epsilon
        best = np.eye(n_actions)[_best_actions(self.version, self.behavior.stop_at_terminal)]
        behavior = TabularPolicy(best * (1 - epsilon) + (1 - best) * epsilon / (n_actions - 1))
        return Hospital(dynamics, sepsis_kernel.initial_distribution(p_diabetes), behavior)

    def task(self, seed: int) -> Task:
        source, target = map(self.hospital, (self.source.p_diabetes, self.target.p_diabetes))
        return simulate(source, self.source.episodes, target, self.target.episodes, seed)

    def result_columns(self) -> dict[str, float | str]:
        return {"p_diabetes": self.target.p_diabetes}


@cache
def _best_actions(version: str, stop_at_terminal: bool) -> Int[np.ndarray, " full_states"]:
    """Policy iteration on the true model; of equally good actions, the first."""
    dynamics = sepsis_kernel.dynamics(version)
    n_states, n_actions = dynamics.full_space.n_states, dynamics.space.n_actions
    reward = dynamics.kernel @ np.tile(dynamics.reward, 2)
    continues = ~(dynamics.full_space.terminal & stop_at_terminal)
    onward = sparse.csr_array(dynamics.kernel * (_CLINICIANS_DISCOUNT * continues))
    actions = np.zeros(n_states, int)
    while True:
        rows = np.arange(n_states) * n_actions + actions
        values = spsolve(sparse.eye_array(n_states, format="csr") - onward[rows], reward[rows])
        q = (reward + onward @ values).reshape(n_states, n_actions)
        best = q >= q.max(axis=1, keepdims=True) - _TIE
        actions = best.argmax(axis=1)
        if best.ravel()[rows].all():
            return actions
