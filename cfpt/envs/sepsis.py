"""The paper's environment: two simulated hospitals with different shares of diabetic patients."""

from dataclasses import replace
from functools import cache
from typing import Annotated, Literal

import numpy as np
from jaxtyping import Int
from pydantic import Field, model_validator

from cfpt.envs import sepsis_kernel
from cfpt.envs.base import Environment
from cfpt.envs.monitor import Bands, Monitor
from cfpt.envs.simulator import Hospital, best_actions
from cfpt.envs.task import SourceSize, Task, simulate
from cfpt.errors import InputError
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Index, NonNegative, Settings, Share, Size

_BANDS = {
    "heart rate": Bands((40, 60, 100, 160), sd=4),
    "blood pressure": Bands((60, 90, 140, 200), sd=5),
    "oxygen": Bands((80, 92, 100), sd=1),
    "glucose": Bands((30, 50, 70, 180, 300, 500), sd=8),
}


class SourcePopulation(Settings):
    p_diabetes: Share = 0.1
    episodes: SourceSize = 10_000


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
    """The paper's environment: the sepsis simulator of Oberst and Sontag (ICML 2019).

    The two hospitals differ in their share of diabetic patients. Clinicians see diabetes, and
    learners do not.

    Args:
        source: A dict with ``p_diabetes`` (0.1) and ``episodes`` (10,000).
        target: The same, with the defaults 0.8 and 2,000.
        behavior: A dict with ``epsilon`` (0.15), the share of the clinicians' actions that are not
            the best, and ``stop_at_terminal``.
        version: ``"published"``, or ``"sim-v2"``, which corrects how glucose rises.
        features: False shows learners only a state's id.
        readings: True logs measurements in place of each vital's level.
        noise: The noise in those, in units of each vital's standard deviation.
        missing: The share of measurements left blank.
        distractors: The number of extra columns that mean nothing.
    """

    version: Literal["published", "sim-v2"] = "published"
    features: bool = True  # False shows learners only a state id.
    readings: bool = False  # True shows them measurements in place of the vitals' levels.
    noise: NonNegative = 0
    missing: Share = 0
    distractors: Annotated[Index, Field(le=200, description="a whole number from 0 to 200")] = 0
    source: SourcePopulation = SourcePopulation()
    target: TargetPopulation = TargetPopulation()
    behavior: Behavior = Behavior()

    @model_validator(mode="after")
    def _readings_fit(self) -> "Sepsis":
        if not self.readings and (self.noise or self.missing or self.distractors):
            raise InputError("noise, missing and distractors need readings=true.")
        if self.readings and not self.features:
            raise InputError("features=false hides what readings=true shows. Set only one.")
        return self

    def hospital(self, p_diabetes: float) -> Hospital:
        dynamics = sepsis_kernel.dynamics(self.version)
        if not self.features:
            dynamics = replace(dynamics, space=replace(dynamics.space, features=None))
        n_actions, epsilon = dynamics.space.n_actions, self.behavior.epsilon
        best = np.eye(n_actions)[_best_actions(self.version, self.behavior.stop_at_terminal)]
        behavior = TabularPolicy(best * (1 - epsilon) + (1 - best) * epsilon / (n_actions - 1))
        faults = self.noise, self.missing, self.distractors
        monitor = Monitor(sepsis_kernel.FEATURES, _BANDS, *faults) if self.readings else None
        return Hospital(dynamics, sepsis_kernel.initial_distribution(p_diabetes), behavior, monitor)

    def task(self, seed: int) -> Task:
        source, target = map(self.hospital, (self.source.p_diabetes, self.target.p_diabetes))
        return simulate(source, self.source.episodes, target, self.target.episodes, seed)

    def result_columns(self) -> dict[str, float | str]:
        return {"p_diabetes": self.target.p_diabetes}


@cache
def _best_actions(version: str, stop_at_terminal: bool) -> Int[np.ndarray, " full_states"]:
    return best_actions(sepsis_kernel.dynamics(version), stop_at_terminal)
