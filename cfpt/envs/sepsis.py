"""The paper's environment: two simulated hospitals with different shares of diabetic patients."""

from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np
from jaxtyping import Int

from cfpt.envs import sepsis_kernel
from cfpt.envs.base import Environment
from cfpt.envs.simulator import Hospital, best_actions
from cfpt.envs.task import Task, simulate
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Settings, Share, Size


class SourcePopulation(Settings):
    p_diabetes: Share = 0.1
    episodes: Size = 10_000


class TargetPopulation(Settings):
    p_diabetes: Share = 0.8
    episodes: Size = 2_000


class Behavior(Settings):
    """The best action gets `1 - epsilon` and the others share the rest.

    The published clinicians plan as if rewards kept accruing after death or discharge.
    """

    epsilon: Share = 0.15
    stop_at_terminal: bool = False


class Sepsis(Environment):
    """The sepsis simulator, with diabetes hidden from learners."""

    version: Literal["published", "sim-v2"] = "published"
    features: bool = True  # False shows learners only a state id.
    source: SourcePopulation = SourcePopulation()
    target: TargetPopulation = TargetPopulation()
    behavior: Behavior = Behavior()

    def hospital(self, p_diabetes: float) -> Hospital:
        dynamics = sepsis_kernel.dynamics(self.version)
        if not self.features:
            dynamics = replace(dynamics, space=replace(dynamics.space, features=None))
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
    return best_actions(sepsis_kernel.dynamics(version), stop_at_terminal)
