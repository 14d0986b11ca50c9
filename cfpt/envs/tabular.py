"""A user's own Markov decision process, from its arrays."""

import io
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, model_validator

from cfpt.data import Space
from cfpt.data.conditions import Ban, Condition
from cfpt.data.snapshots import Snapshot, snapshot
from cfpt.envs.arrays import model_of
from cfpt.envs.base import Environment
from cfpt.envs.clinicians import Behavior, TargetBehavior
from cfpt.envs.known_model import Model, check_steps, hospital_of, staffed, task_of
from cfpt.envs.simulator import Hospital
from cfpt.envs.task import Horizon, SourceSize, Task
from cfpt.errors import InputError
from cfpt.settings import Settings, Size

_ARRAYS = ("transitions", "rewards", "initial")


@dataclass(frozen=True, eq=False)
class Checked:
    """Hashed by identity, so that it can be a setting."""

    model: Model


class _Site(Settings):
    path: Annotated[str | None, BeforeValidator(lambda path: path and str(path))] = None
    checked: InstanceOf[Checked] | None = Field(default=None, exclude=True, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _with_arrays(cls, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return {"path": given}
        if not isinstance(given, dict) or given.keys().isdisjoint(_ARRAYS):
            return given
        if absent := [name for name in _ARRAYS if name not in given]:
            raise InputError(f"{absent[0]} is missing. Give {', '.join(_ARRAYS)}.")
        rest = {key: value for key, value in given.items() if key not in _ARRAYS}
        return rest | {"checked": Checked(model_of(*map(given.get, _ARRAYS)))}

    def content(self, key: str) -> Checked | Snapshot | None:
        return self.checked or (snapshot(self.path, f"env.{key}.path") if self.path else None)


class SourceArrays(_Site):
    episodes: SourceSize = 10_000


class TargetArrays(_Site):
    episodes: Size = 2_000
    behavior: TargetBehavior = TargetBehavior()


class Tabular(Environment):
    """Your own Markov decision process, from each site's arrays.

    Args:
        source: ``dict(transitions=P, rewards=R, initial=p0, episodes=n)``, or a dict with the
            ``path`` of an .npz file that holds those three arrays. ``P[s, a, s']`` is a chance, and
            ``R[s, a]`` or ``R[s, a, s']`` is paid. A state does not offer an action whose row of
            ``P`` is all zeros, or whose reward is ``-inf``.
        target: The same, for the target.
        horizon: The most steps in an episode. One also ends in a state that never changes and pays
            0.
        behavior: A dict with the ``kind`` of clinician, and ``epsilon`` (0.3), their share of
            uniformly random actions. ``target`` may have a ``behavior`` of its own.
    """

    source: Annotated[SourceArrays, BeforeValidator(lambda given: given or {})] = SourceArrays()
    target: TargetArrays = TargetArrays()
    horizon: Horizon
    behavior: Behavior = Behavior()

    def task(self, seed: int) -> Task:
        sites = staffed(self._hospitals(), self.behavior, self.target.behavior, seed)
        return task_of(sites, self.source.episodes * (len(sites) > 1), self.target.episodes, seed)

    def describe(self) -> str:
        *sources, target = self._hospitals()
        space, ends = target.space, int(target.space.terminal.sum())
        absent = int((~target.dynamics.offered[~space.terminal]).sum())
        return (
            f"Your model has {space.n_states:,} states, of which {ends:,} "
            f"end{'s' * (ends == 1)} an episode, and {space.n_actions} actions."
            + f" Pairs of state and action that the target does not offer: {absent:,}."
            * bool(absent)
            + " There is no source." * (not sources or not self.source.episodes)
        )

    def fingerprint(self) -> str:
        return " ".join(each.digest for each in self._contents() if isinstance(each, Snapshot))

    def _contents(self) -> tuple[Checked | Snapshot, ...]:
        if not (target := self.target.content("target")):
            raise InputError(f"env.target.path is not set. Give an .npz of {', '.join(_ARRAYS)}.")
        is_outdated = self.behavior.at_target(self.target.behavior).kind == "outdated"
        source = self.source.content("source") if self.source.episodes or is_outdated else None
        if is_outdated and not source:
            raise InputError(
                "Outdated clinicians take the source's best actions, and there is no source. Set "
                "env.source.path, or choose another kind."
            )
        return (source, target) if source else (target,)

    def _hospitals(self) -> list[Hospital]:
        contents = self._contents()
        n_source = self.source.episodes * (len(contents) > 1)
        sizes = {"source.episodes": n_source, "target.episodes": self.target.episodes}
        check_steps(self.horizon, sizes)
        return _hospitals(contents, self.horizon)


@lru_cache(maxsize=4)
def _hospitals(contents: tuple[Checked | Snapshot, ...], horizon: int) -> list[Hospital]:
    models = [each.model if isinstance(each, Checked) else _loaded(each) for each in contents]
    sizes = [(len(each.initial), each.n_actions) for each in models]
    if sizes[0] != sizes[-1]:
        raise InputError(
            "The source has {} states and {} actions, and the target has {} and {}. Number them "
            "alike.".format(*sizes[0], *sizes[-1])
        )
    states, actions = (tuple(map(str, range(size))) for size in sizes[0])
    terminal = np.all([each.absorbing for each in models], axis=0)
    space = Space(states, actions, terminal, horizon, worst_reward=0.0)
    space = _within_offer(space, models[-1])
    return [hospital_of(model, space) for model in models]


def _within_offer(space: Space, target: Model) -> Space:
    """The source may offer other actions. Advice is for the target."""
    is_absent = ~target.offered & ~space.terminal[:, None]
    bans = tuple(
        Ban((Condition(0, tuple(np.flatnonzero(where).tolist())),), action)
        for action, where in enumerate(is_absent.T)
        if where.any()
    )
    return replace(space, bans=bans, usual=(1,) * space.n_actions) if bans else space


def _loaded(file: Snapshot) -> Model:
    try:
        with np.load(io.BytesIO(file.parts.get("", b""))) as stored:
            arrays = {name: stored[name] for name in _ARRAYS}
    except Exception:  # Damage raises almost any error in the zip and NumPy readers.
        raise InputError(
            f"{file.name} is not an .npz file with the arrays {', '.join(_ARRAYS)}. Write it with "
            "numpy.savez(path, transitions=P, rewards=R, initial=p0), from arrays of numbers."
        ) from None
    try:
        return model_of(**arrays)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
