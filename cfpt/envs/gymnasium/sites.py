"""Build and check one environment with each site's options."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property, partial
from typing import Any

from cfpt.data import limits
from cfpt.envs.gymnasium import independence
from cfpt.envs.gymnasium.copies import Recipe
from cfpt.envs.gymnasium.generators import layers_of
from cfpt.envs.gymnasium.observations import Observations
from cfpt.envs.gymnasium.published import exact_hospital, published_model
from cfpt.envs.gymnasium.stepped import Stepped
from cfpt.envs.site import Site
from cfpt.errors import InputError


class Sites:
    """`options` pairs each site's name with its own. The last is the target."""

    def __init__(
        self, name: str, options: tuple[tuple[str, dict[str, Any]], ...], horizon: int | None
    ) -> None:
        import gymnasium

        spaces, modules = [], {name.rpartition(":")[0]}
        for site, own in options:
            with closing(_make(name, site, own, horizon)) as env:
                spaces.append((env.observation_space, env.action_space))
                modules |= {*_modules_of(env)}
                self._id, limit = env.spec.id, env.spec.max_episode_steps
            del env
        self._spec, self._options = gymnasium.registry.get(self._id), options
        self.modules = tuple(sorted(m for m in modules if m and m.split(".")[0] != "gymnasium"))
        if not (horizon := horizon or limit):
            raise InputError(f"{name} has no limit on its steps. Set env.horizon.")
        limits.check(name, "steps in one episode", horizon, "Set env.horizon.")
        (their_states, their_actions), (states, actions) = spaces[0], spaces[-1]
        if not isinstance(actions, gymnasium.spaces.Discrete):
            raise InputError(f"{name} has the actions {actions}. Choose a discrete one.")
        limits.check(name, "actions", int(actions.n), "Choose another environment.")
        theirs, ours = Observations(their_states, name), Observations(states, name)
        if their_actions != actions or theirs.layout != ours.layout:
            raise InputError(
                f"The options give the source {their_states} and {their_actions}, and the target "
                f"{states} and {actions}. Make them alike."
            )
        self.space = ours.space(actions, horizon)
        self._recipes = [
            Recipe(name, partial(_make, name, *each, horizon), ours, self.space) for each in options
        ]

    @property
    def is_current(self) -> bool:
        import gymnasium

        return gymnasium.registry.get(self._id) is self._spec

    @cached_property
    def fingerprint(self) -> str:
        """Of what the environment does, since that may rest on files or variables beside its code.

        Raises `InputError` unless its episodes are independent and follow the seed.
        """
        files, shown = self._files(), list[Any]()
        for recipe in self._recipes:
            shown.append(independence.checked(recipe))
            with recipe.copy() as copy:
                model = published_model(copy.env, recipe)
            shown += [f"{number:.9g}" for column in (model or ())[:-1] for number in column]
        read_only = sorted(files & self._files())  # It may write to one of its own.
        return hashlib.sha256(repr((shown, read_only)).encode()).hexdigest()[:20]

    def hospitals(self, rollouts: int) -> list[Site]:
        """Exact only if every site is, so that both logs are drawn in the same way."""
        _ = self.fingerprint
        exact: list[Site] = []
        for place, recipe in enumerate(self._recipes):
            is_alike = place and self._options[place][1] == self._options[0][1]
            if isinstance(site := exact[0] if is_alike else exact_hospital(recipe), str):
                reason = f"at the {self._options[place][0]} {site}"
                return [Stepped(recipe, rollouts, reason) for recipe in self._recipes]
            exact.append(site)
        return exact

    def _files(self) -> set[bytes]:
        """A digest of each file that an option names."""
        digests = set()
        for path in (value for _, own in self._options for value in own.values()):
            if isinstance(path, str | os.PathLike) and os.path.isfile(path):
                with open(path, "rb") as file:
                    digests.add(hashlib.file_digest(file, "sha256").digest())
        return digests


def _make(name: str, site: str, options: dict[str, Any], horizon: int | None) -> Any:
    import gymnasium

    try:
        ours: dict[str, Any] = {"max_episode_steps": horizon, "disable_env_checker": True}
        return gymnasium.make(name, **options | ours)
    except Exception as error:  # The environment's own code runs.
        cause = str(error).partition(" was raised from")[0].rstrip(".")
        raise InputError(
            f"Gymnasium cannot make {name}: {cause}. Check env.id and env.{site}.options."
        ) from None


def _modules_of(env: Any) -> Iterator[str]:
    entry = env.unwrapped.spec.entry_point
    yield entry.partition(":")[0] if isinstance(entry, str) else getattr(entry, "__module__", "")
    for layer in layers_of(env):
        yield from (base.__module__ for base in type(layer).__mro__)
