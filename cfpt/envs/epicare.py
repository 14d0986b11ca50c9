"""EpiCare (Hargrave, Spaeth and Grosenick, NeurIPS 2024), without its patient modifiers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated

import numpy as np
from jaxtyping import Bool, Float, Int
from pydantic import Field
from scipy.special import expit

from cfpt.data import Space
from cfpt.envs import epicare_model as model
from cfpt.envs.base import Environment
from cfpt.envs.site import Running, Site, Step
from cfpt.envs.task import SourceSize, Task, simulate
from cfpt.policies.base import Policy, draw_actions
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Index, Settings, Size

_ADVERSE, _REMISSION = model.DISEASES, model.DISEASES + 1
_EPISODES, _SHIFTED_EPISODES, _TILT = 2048, 256, 2.0


class SourceClinic(Settings):
    episodes: SourceSize = _EPISODES


class TargetClinic(Settings):
    """Left as None: 256 episodes at tilt 2 beside a source, and 2,048 at tilt 0 without one."""

    # First diseases are weighted by exp(tilt * x), with x from -1 to 1 over the diseases.
    tilt: Annotated[float, Field(ge=-10, le=10, description="a number from -10 to 10")] | None = (
        None
    )
    episodes: Size | None = None


@dataclass(frozen=True, eq=False)
class Clinic(Site):
    """Its own states are the diseases, then the two endings."""

    dynamics: model.Instance
    initial: Float[np.ndarray, " full_states"]
    reward_scale = 100.0

    @property
    def space(self) -> Space:
        return model.SPACE

    @property
    def shown(self) -> Int[np.ndarray, " full_states"]:
        return np.append(np.zeros(model.DISEASES, int), [1, 2])

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return np.array([False, False, True])

    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        truth = self.dynamics
        if policy is None:
            policy, sees_group = TabularPolicy(truth.logging_policy[None]), False

        def view(disease: Running, readings: np.ndarray) -> np.ndarray:
            if policy.takes_readings:
                return readings
            return disease if sees_group else self.shown[disease]

        patient = np.arange(episodes)
        disease = rng.choice(len(self.initial), episodes, p=self.initial)
        readings = expit(self._untreated(disease, rng))
        memory = policy.begin(view(disease, readings))
        for _ in range(model.VISITS):
            seen = view(disease, readings)
            action = policy.draw(memory, seen, rng)
            cured = rng.random(len(patient)) < truth.cure[disease, action]
            moved = draw_actions(truth.moves[disease] * truth.modifier[action], rng)
            symptoms = expit(self._untreated(moved, rng) + truth.effect[action])
            adverse = symptoms.max(axis=1) > model.ADVERSE_ABOVE
            harm = model.SYMPTOM_COST * symptoms.sum(axis=1) + model.ENDING_REWARD * adverse
            reward = np.where(cured, model.ENDING_REWARD, -harm) - truth.cost[action]
            following = np.select([cured, adverse], [_REMISSION, _ADVERSE], moved)
            logged = np.where(cured[:, None], np.nan, symptoms.round(1))
            yield Step(patient, disease, action, model.SCORE * reward, following, readings, logged)
            going = following < model.DISEASES
            if not going.any():
                return
            patient, disease, readings = patient[going], following[going], logged[going]
            after = view(disease, readings)
            memory = policy.observe(memory[going], seen[going], action[going], after)

    def _untreated(
        self, disease: Running, rng: np.random.Generator
    ) -> Float[np.ndarray, "running symptoms"]:
        noise = rng.standard_normal((len(disease), model.SYMPTOMS))
        truth = self.dynamics
        return truth.mean[disease] + np.einsum("pij,pj->pi", truth.spread[disease], noise)


class EpiCare(Environment):
    """EpiCare (Hargrave, Spaeth and Grosenick, NeurIPS 2024): 16 hidden diseases and 8 symptoms.

    Rewards are scaled so that the mean return is the published score. The hospitals share their
    logging policy and differ in first diseases. Without a source, the task is the published one.

    Args:
        instance: Which model. 1 to 8 are the published ones.
        source: A dict with ``episodes`` (2,048).
        target: A dict with ``episodes`` (256) and ``tilt`` (2), which shifts the first diseases.
    """

    instance: Annotated[
        Index, Field(lt=2**32, description="a whole number; 1 to 8 are published")
    ] = 1
    source: SourceClinic = SourceClinic()
    target: TargetClinic = TargetClinic()

    def hospital(self, tilt: float = 0) -> Clinic:
        return _clinic(self.instance, tilt)

    def task(self, seed: int) -> Task:
        episodes, tilt = (_SHIFTED_EPISODES, _TILT) if self.source.episodes else (_EPISODES, 0)
        target = self.hospital(tilt if self.target.tilt is None else self.target.tilt)
        task = simulate(
            self.hospital(), self.source.episodes, target, self.target.episodes or episodes, seed
        )
        return replace(task, outcome_names=model.ENDS)

    def result_columns(self) -> dict[str, float | str]:
        return {"instance": self.instance}


@lru_cache(maxsize=16)
def _clinic(instance: int, tilt: float) -> Clinic:
    truth = model.instance(instance)
    admitted = truth.first_diseases * np.exp(tilt * np.linspace(-1, 1, model.DISEASES))
    return Clinic(truth, np.append(admitted / admitted.sum(), [0, 0]))
