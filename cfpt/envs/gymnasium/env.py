"""Any Gymnasium environment with discrete actions, with other options at each site."""

from functools import lru_cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from cfpt.envs.base import Environment
from cfpt.envs.gymnasium.observations import Observations
from cfpt.envs.gymnasium.published import exact_hospitals
from cfpt.envs.gymnasium.stepped import Stepped
from cfpt.envs.known_model import Behavior, task_of
from cfpt.envs.site import Site
from cfpt.envs.task import Horizon, SourceSize, Task
from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.settings import Hashable, Settings, Size

Options = Annotated[dict[str, Any], AfterValidator(Hashable)]


class SourceOptions(Settings):
    options: Options = Hashable()
    episodes: SourceSize = 2_000


class TargetOptions(Settings):
    options: Options = Hashable()
    episodes: Size = 200


class Gymnasium(Environment):
    """Any Gymnasium environment with discrete actions. It needs the ``gymnasium`` extra.

    The true reward is exact if the environment publishes its table of transitions. Otherwise it is
    simulated, and the logs take uniformly random actions.

    Args:
        id: The name that ``gymnasium.make`` takes.
        horizon: The most steps in an episode. By default it is the environment's own limit.
        source: A dict with the ``options`` for ``gymnasium.make``, and ``episodes`` (2,000).
        target: The same, with 200 episodes by default.
        behavior: A dict with ``epsilon`` (0.3), the share of uniformly random actions among the
            best.
        rollouts: The episodes behind a simulated true reward.
    """

    id: str = Field("FrozenLake-v1", min_length=1)
    horizon: Horizon | None = None
    source: SourceOptions = SourceOptions()
    target: TargetOptions = TargetOptions()
    behavior: Behavior = Behavior()
    rollouts: Size = Field(1_000, ge=2, description="a whole number from 2 to 1,000,000")

    def task(self, seed: int) -> Task:
        return task_of(self._sites(), self.source.episodes, self.target.episodes, seed)

    def describe(self) -> str:
        if isinstance(self._sites()[-1], Stepped):
            return (
                f"{self.id} publishes no table that its steps follow. So the logs take random "
                "actions whatever env.behavior says, and true rewards are means of "
                f"{self.rollouts:,} episodes."
            )
        return f"{self.id} publishes its table, so true rewards are exact."

    def fingerprint(self) -> str:
        _require()
        return f"gymnasium {version('gymnasium')}"

    def _sites(self) -> list[Site]:
        sites = {"source": self.source} if self.source.episodes else {}
        options = tuple(
            (key, Hashable(site.options)) for key, site in (sites | {"target": self.target}).items()
        )
        return _sites(self.id, options, self.horizon, self.behavior, self.rollouts)


def _require() -> None:
    if find_spec("gymnasium") is None:
        raise InputError(
            'env=gymnasium needs an extra. In the checkout: pip install ".[gymnasium]"'
        )


@lru_cache(maxsize=4)
def _sites(
    name: str,
    options: tuple[tuple[str, Options], ...],
    horizon: int | None,
    behavior: Behavior,
    rollouts: int,
) -> list[Site]:
    _require()
    import gymnasium

    def made(site: str, own: Options, limit: int | None) -> Any:
        try:
            return gymnasium.make(name, max_episode_steps=limit, disable_env_checker=True, **own)
        except Exception as error:  # The environment's own code runs.
            cause = str(error).partition(" was raised from")[0].rstrip(".")
            raise InputError(
                f"Gymnasium cannot make {name}: {cause}. Check env.id and env.{site}.options."
            ) from None

    envs = [made(*each, None) for each in options]
    first, target = envs[0], envs[-1]
    if not (horizon := horizon or target.spec.max_episode_steps):
        raise InputError(f"{name} has no limit on its steps. Set env.horizon.")
    limits.check(name, "steps in one episode", horizon, "Set env.horizon.")
    if not isinstance(target.action_space, gymnasium.spaces.Discrete):
        raise InputError(f"{name} has the actions {target.action_space}. Choose a discrete one.")
    limits.check(name, "actions", target.action_space.n, "Choose another environment.")
    theirs, ours = (Observations(each.observation_space, name) for each in (first, target))
    if first.action_space != target.action_space or theirs.layout != ours.layout:
        raise InputError(
            f"The options give the source {first.observation_space} and {first.action_space}, and "
            f"the target {target.observation_space} and {target.action_space}. Make them alike."
        )
    space = ours.space(target.action_space, horizon)
    stepped = [Stepped(partial(made, *each, horizon), ours, space, rollouts) for each in options]
    return [*(exact_hospitals(envs, stepped, behavior) or stepped)]
