"""Small generated models that break the latent method's assumptions one at a time."""

from itertools import product
from typing import Annotated

import numpy as np
from jaxtyping import Float
from pydantic import Field, model_validator
from scipy import sparse
from scipy.special import softmax

from cfpt.data import Features, Space
from cfpt.data.sampling import stream
from cfpt.envs.base import Environment
from cfpt.envs.clinicians import Behavior, TargetBehavior
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.task import SourceSize, Task, simulate
from cfpt.errors import InputError
from cfpt.settings import NonNegative, Settings, Share, Size

_LEVELS, _FEATURES, _ACTIONS, _HORIZON = 5, 3, 4, 20
_VALUES = np.array(list(product(range(_LEVELS), repeat=_FEATURES)))
_SEVERITY = _VALUES.sum(axis=1)
_REWARD = (_SEVERITY <= 1).astype(float) - (_SEVERITY >= 10)
_SPACE = Space(
    state_labels=tuple("".join(map(str, values)) for values in _VALUES),
    action_labels=tuple("abcd"),
    terminal=_REWARD != 0,
    horizon=_HORIZON,
    worst_reward=-1.0,
    features=Features(("x", "y", "z"), (tuple("01234"),) * _FEATURES, _VALUES),
)
Shares = Annotated[
    tuple[Share, ...], Field(min_length=1, max_length=8, description="a list of 1 to 8 shares")
]


class SourceMix(Settings):
    shares: Shares = (0.9, 0.1)
    episodes: SourceSize = 10_000


class TargetMix(Settings):
    shares: Shares = (0.2, 0.8)
    episodes: Size = 2_000
    behavior: TargetBehavior = TargetBehavior()


class Synthetic(Environment):
    """Small generated models with hidden classes of patient. Each seed draws a new one.

    Three severity scores each move at most a level a step, and their sum decides the outcome.

    Args:
        source: A dict with the ``shares`` of each class (0.9, 0.1) and ``episodes`` (10,000).
        target: The same, with the defaults (0.2, 0.8) and 2,000.
        coupling: How much the scores move together and depend on each other.
        drift: How much the actions' effects differ in the target.
        behavior: A dict with the ``kind`` of clinician, and ``epsilon`` (0.3), their share of
            uniformly random actions. ``target`` may have a ``behavior`` of its own.
    """

    source: SourceMix = SourceMix()
    target: TargetMix = TargetMix()
    coupling: NonNegative = 0
    drift: NonNegative = 0
    behavior: Behavior = Behavior()

    @model_validator(mode="after")
    def _shares_fit(self) -> "Synthetic":
        shares = self.source.shares, self.target.shares
        if len(shares[0]) != len(shares[1]) or not np.allclose(np.sum(shares, axis=1), 1):
            raise InputError("source.shares and target.shares must be equally long and sum to 1.")
        return self

    def _dynamics(self, drift: float, seed: int) -> Dynamics:
        rng = stream(seed, "synthetic model")
        shape = (len(self.source.shares), _ACTIONS, _FEATURES)
        effect = 0.7 * rng.normal(size=shape[1:]) + 0.7 * rng.normal(size=shape)
        effect += drift * rng.normal(size=shape)
        effect -= effect.mean(axis=1, keepdims=True)  # No class is simply lucky.
        cross = self.coupling * rng.normal(scale=0.4, size=(_ACTIONS, _FEATURES, _FEATURES))
        blocks = [sparse.csr_array(_kernel(each, cross, self.coupling)) for each in effect]
        names = tuple(f"class {k}" for k in range(len(effect)))
        return Dynamics(_SPACE, names, sparse.csr_array(sparse.block_diag(blocks)), _REWARD)

    def task(self, seed: int) -> Task:
        theirs, ours = self._dynamics(0, seed), self._dynamics(self.drift, seed)
        first, second = self.behavior.of_sites(self.target.behavior, theirs, ours, seed)
        source = Hospital(theirs, _admitted(self.source.shares), first)
        target = Hospital(ours, _admitted(self.target.shares), second)
        return simulate(source, self.source.episodes, target, self.target.episodes, seed)


def _admitted(shares: tuple[float, ...]) -> Float[np.ndarray, " full_states"]:
    admitted = np.outer(shares, (_SEVERITY >= 5) & (_SEVERITY <= 8)).ravel()
    return admitted / admitted.sum()


def _kernel(
    effect: Float[np.ndarray, "actions features"],
    cross: Float[np.ndarray, "actions features features"],
    coupling: float,
) -> Float[np.ndarray, "rows states"]:
    """A move in {-1, 0, 1}^3 has log-odds linear in the move, plus a bonus for moving together."""
    move = _VALUES[None] - _VALUES[:, None]
    push = effect + 0.35 + np.einsum("afg,sg->saf", cross, _VALUES - _LEVELS // 2)
    together = (move.sum(axis=2) ** 2 - (move**2).sum(axis=2)) / 2
    shared = np.where(
        np.abs(move).max(axis=2) <= 1, 0.5 * coupling * together - (move**2).sum(axis=2), -np.inf
    )
    logits = np.einsum("saf,snf->san", push, move) + shared[:, None]
    return softmax(logits, axis=2).reshape(-1, len(_VALUES))
