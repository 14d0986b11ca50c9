"""A user's own Markov decision process, from its arrays."""

import io
import os
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, model_validator

from cfpt.data import Space
from cfpt.envs.arrays import listed, model_of
from cfpt.envs.base import Environment
from cfpt.envs.known_model import Behavior, Model, hospitals, task_of
from cfpt.envs.simulator import Hospital
from cfpt.envs.task import Horizon, SourceSize, Task
from cfpt.errors import InputError
from cfpt.logs.files.snapshots import Snapshot, snapshot
from cfpt.settings import Settings, Size

_ARRAYS = ("transitions", "rewards", "initial")


@dataclass(frozen=True, eq=False)
class Checked:
    """Hashed by identity, so that it can be a setting."""

    model: Model
    n_actions: int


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
        return rest | {"checked": Checked(*model_of(*map(given.get, _ARRAYS)))}

    def content(self, key: str) -> Checked | Snapshot | None:
        return self.checked or (snapshot(self.path, f"env.{key}.path") if self.path else None)


class SourceArrays(_Site):
    episodes: SourceSize = 10_000


class TargetArrays(_Site):
    episodes: Size = 2_000


class Tabular(Environment):
    """Your own Markov decision process, from each site's arrays.

    Args:
        source: ``dict(transitions=P, rewards=R, initial=p0, episodes=n)``, or a dict with the
            ``path`` of an .npz file that holds those three arrays. ``P[s, a, s']`` is a chance, and
            ``R[s, a]`` or ``R[s, a, s']`` is paid.
        target: The same, for the target.
        horizon: The most steps in an episode. One also ends in a state that never changes and pays
            0.
        behavior: A dict with ``epsilon`` (0.3), the share of uniformly random actions among the
            best.
    """

    source: Annotated[SourceArrays, BeforeValidator(lambda given: given or {})] = SourceArrays()
    target: TargetArrays = TargetArrays()
    horizon: Horizon
    behavior: Behavior = Behavior()

    def task(self, seed: int) -> Task:
        sites = self._hospitals()
        return task_of(sites, self.source.episodes * (len(sites) > 1), self.target.episodes, seed)

    def describe(self) -> str:
        *sources, target = self._hospitals()
        space = target.space
        return (
            f"Your model has {space.n_states:,} states, of which {space.terminal.sum():,} end an "
            f"episode, and {space.n_actions} actions." + " There is no source." * (not sources)
        )

    def fingerprint(self) -> str:
        return " ".join(each.digest for each in self._contents() if isinstance(each, Snapshot))

    def _contents(self) -> tuple[Checked | Snapshot, ...]:
        if not (target := self.target.content("target")):
            raise InputError(f"env.target.path is not set. Give an .npz of {', '.join(_ARRAYS)}.")
        source = self.source.content("source") if self.source.episodes else None
        return (source, target) if source else (target,)

    def _hospitals(self) -> list[Hospital]:
        return _hospitals(self._contents(), self.horizon, self.behavior)


@lru_cache(maxsize=4)
def _hospitals(
    contents: tuple[Checked | Snapshot, ...], horizon: int, behavior: Behavior
) -> list[Hospital]:
    sites = [each if isinstance(each, Checked) else _loaded(each) for each in contents]
    sizes = [(len(each.model.initial), each.n_actions) for each in sites]
    if sizes[0] != sizes[-1]:
        raise InputError(
            "The source has {} states and {} actions, and the target has {} and {}. Number them "
            "alike.".format(*sizes[0], *sizes[-1])
        )
    states, actions = (tuple(map(str, range(size))) for size in sizes[0])
    terminal = np.all([each.model.absorbing for each in sites], axis=0)
    space = Space(states, actions, terminal, horizon, worst_reward=0.0)
    return hospitals([each.model for each in sites], space, behavior)


def _loaded(file: Snapshot) -> Checked:
    try:
        with np.load(io.BytesIO(file.parts.get("", b""))) as stored:
            arrays = {name: stored[name] for name in _ARRAYS}
    except (KeyError, OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{file.name} is not an .npz file with the arrays {', '.join(_ARRAYS)}. Write it with "
            "numpy.savez(path, transitions=P, rewards=R, initial=p0), from arrays of numbers."
        ) from None
    try:
        if (rows := arrays["transitions"]).shape[1:] == (4,):
            size = arrays["initial"].size
            arrays["transitions"] = listed(rows, size, "transitions")
            if arrays["rewards"].shape == (len(rows),):
                arrays["rewards"] = listed(np.c_[rows[:, :3], arrays["rewards"]], size, "rewards")
        return Checked(*model_of(**arrays))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
