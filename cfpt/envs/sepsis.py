"""The paper's environment: two simulated hospitals with different shares of diabetic patients."""

from typing import Annotated, Literal

import numpy as np
from jaxtyping import Int
from pydantic import Field, model_validator

from cfpt.envs import clinicians, sepsis_kernel
from cfpt.envs.base import Environment
from cfpt.envs.clinicians import Chances, Offered, TargetBehavior
from cfpt.envs.monitor import Bands, Monitor
from cfpt.envs.simulator import Dynamics, Hospital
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


class TargetHospital(TargetPopulation):
    resistance: Share = 0  # The chance that antibiotics do nothing in a step.
    behavior: TargetBehavior = TargetBehavior()


class Behavior(clinicians.Behavior):
    """The usual action gets `1 - epsilon` and the others share the rest.

    The published clinicians plan as if rewards kept accruing after death or discharge.
    """

    epsilon: Share = 0.15
    stop_at_terminal: bool = False

    def _best(self, dynamics: Dynamics) -> Int[np.ndarray, " full_states"]:
        return dynamics.best_actions(self.stop_at_terminal)

    def _varied(self, usual: Chances, offered: Offered) -> Chances:
        return usual * (1 - self.epsilon) + (1 - usual) * self.epsilon / (usual.shape[1] - 1)


class Sepsis(Environment):
    """The paper's environment: the sepsis simulator of Oberst and Sontag (ICML 2019).

    The two hospitals differ in their share of diabetic patients. Clinicians see diabetes, and
    learners do not.

    Args:
        source: A dict with ``p_diabetes`` (0.1) and ``episodes`` (10,000).
        target: The same, with the defaults 0.8 and 2,000. It may also have ``resistance`` (0), the
            chance that antibiotics do nothing in a step, and a ``behavior`` of its own.
        behavior: A dict with the ``kind`` of clinician, ``epsilon`` (0.15), the share of their
            actions that are not their usual one, and ``stop_at_terminal``.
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
    target: TargetHospital = TargetHospital()
    behavior: Behavior = Behavior()

    @model_validator(mode="after")
    def _readings_fit(self) -> "Sepsis":
        if not self.readings and (self.noise or self.missing or self.distractors):
            raise InputError("noise, missing and distractors need readings=true.")
        if self.readings and not self.features:
            raise InputError("features=false hides what readings=true shows. Set only one.")
        return self

    def hospital(self, p_diabetes: float, seed: int = 0) -> Hospital:
        """The source, with this share of diabetic patients."""
        dynamics = sepsis_kernel.dynamics(self.version, 0.0, self.features)
        return self._hospital(dynamics, p_diabetes, self.behavior.policy(dynamics, seed))

    def task(self, seed: int) -> Task:
        theirs, ours = (
            sepsis_kernel.dynamics(self.version, resistance, self.features)
            for resistance in (0.0, self.target.resistance)
        )
        first, second = self.behavior.of_sites(self.target.behavior, theirs, ours, seed)
        source = self._hospital(theirs, self.source.p_diabetes, first)
        target = self._hospital(ours, self.target.p_diabetes, second)
        return simulate(source, self.source.episodes, target, self.target.episodes, seed)

    def _hospital(self, dynamics: Dynamics, p_diabetes: float, behavior: TabularPolicy) -> Hospital:
        faults = self.noise, self.missing, self.distractors
        monitor = Monitor(sepsis_kernel.FEATURES, _BANDS, *faults) if self.readings else None
        return Hospital(dynamics, sepsis_kernel.initial_distribution(p_diabetes), behavior, monitor)

    def result_columns(self) -> dict[str, float | str]:
        return {"p_diabetes": self.target.p_diabetes}
