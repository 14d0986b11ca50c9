"""ICU-Sepsis (Choudhary, Gupta and Thomas): a model of sepsis care estimated from MIMIC-III."""

from dataclasses import replace
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from pydantic import Field
from scipy.sparse import csr_array
from scipy.special import softmax

from cfpt.data import Space
from cfpt.envs import clinicians
from cfpt.envs.base import Environment
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.task import SourceSize, Task, simulate
from cfpt.errors import InputError
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Settings, Share, Size

_HORIZON = 500  # The package's own limit.
_ENDS = ("death", "survival", "absorbing")  # Its last three states.


# Admission states are weighted by exp(tilt * SOFA score).
Tilt = Annotated[float, Field(ge=-10, le=10, description="a number from -10 to 10")]
Kind = Literal["recorded", clinicians.Kind]


class TargetBehavior(clinicians.TargetBehavior):
    kind: Kind | None = None  # type: ignore[assignment]


class Behavior(clinicians.Behavior):
    """The recorded clinicians are those of MIMIC-III."""

    kind: Kind = "recorded"  # type: ignore[assignment]
    epsilon: Share = 0.0

    def policy(self, own: Dynamics, seed: int, source: Dynamics | None = None) -> TabularPolicy:
        if self.kind != "recorded":
            return super().policy(own, seed, source)
        return TabularPolicy(self._varied(_model().recorded, own.offered))


class SourceAdmissions(Settings):
    sofa_tilt: Tilt = -0.3
    episodes: SourceSize = 10_000


class TargetAdmissions(Settings):
    sofa_tilt: Tilt = 0.3
    episodes: Size = 2_000
    behavior: TargetBehavior = TargetBehavior()


class _Model(NamedTuple):
    dynamics: Dynamics
    initial: Float[np.ndarray, " states"]
    sofa: Float[np.ndarray, " states"]
    recorded: Float[np.ndarray, "states actions"]


class IcuSepsis(Environment):
    """ICU-Sepsis (Choudhary, Gupta and Thomas): a model estimated from MIMIC-III.

    The target admits sicker patients than the source. Survival pays 1 and death 0. It needs the
    ``icu`` extra.

    Args:
        source: A dict with ``episodes`` (10,000) and ``sofa_tilt`` (-0.3). Admissions are weighted
            by ``exp(sofa_tilt * SOFA score)``.
        target: The same, with the defaults 2,000 and 0.3.
        behavior: A dict with the ``kind`` of clinician (``"recorded"``), and ``epsilon`` (0), their
            share of uniformly random actions. ``target`` may have a ``behavior`` of its own.
    """

    source: SourceAdmissions = SourceAdmissions()
    target: TargetAdmissions = TargetAdmissions()
    behavior: Behavior = Behavior()

    def task(self, seed: int) -> Task:
        dynamics = _model().dynamics
        theirs, ours = self.behavior.of_sites(self.target.behavior, dynamics, dynamics, seed)
        source = Hospital(dynamics, _admitted(self.source.sofa_tilt), theirs)
        target = Hospital(dynamics, _admitted(self.target.sofa_tilt), ours)
        task = simulate(source, self.source.episodes, target, self.target.episodes, seed)
        return replace(task, outcome_names=_ENDS[:2])

    def fingerprint(self) -> str:
        _data_file()
        return version("icu-sepsis")


def _admitted(sofa_tilt: float) -> Float[np.ndarray, " states"]:
    _, initial, sofa, _ = _model()
    admitted = initial * softmax(sofa_tilt * sofa)
    return admitted / admitted.sum()


def _data_file() -> Path:
    """Found without importing the package, which would load two versions of Gym."""
    spec = find_spec("icu_sepsis")
    if spec is None or spec.origin is None:
        raise InputError(
            'env=icu_sepsis needs the icu extra. In the checkout: pip install ".[icu]"'
        )
    return Path(spec.origin).parent / "envs" / "assets" / "dynamics.npz"


@cache
def _model() -> _Model:
    with np.load(_data_file()) as data:
        transitions, recorded = data["tx_mat"], data["expert_policy"]
        initial, sofa = data["d_0"], data["sofa_scores"]
    n_states, n_actions = recorded.shape
    n_live = n_states - len(_ENDS)
    labels = (*map(str, range(n_live)), *_ENDS)
    terminal = np.arange(n_states) >= n_live
    space = Space(labels, tuple(map(str, range(n_actions))), terminal, _HORIZON, worst_reward=0.0)
    reward = (np.array(labels) == "survival").astype(float)
    dynamics = Dynamics(space, ("all",), csr_array(transitions.reshape(-1, n_states)), reward)
    return _Model(dynamics, initial, sofa, np.where(terminal[:, None], 1 / n_actions, recorded))
