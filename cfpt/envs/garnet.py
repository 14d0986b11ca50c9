"""Random Markov decision processes, and four ways for a target to differ from its source."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator
from scipy.sparse import csr_array, diags_array

from cfpt.data import Space
from cfpt.data.sampling import stream
from cfpt.envs.base import Environment
from cfpt.envs.clinicians import Behavior, TargetBehavior
from cfpt.envs.known_model import check_steps
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.task import Horizon, SourceSize, Task, simulate
from cfpt.errors import InputError
from cfpt.settings import Count, Settings, Share, Size

_GOES_ON = 0.85
_AMOUNTS = {"same": 0.0, "local": 0.25, "drift": 0.3, "unrelated": 1.0}


class SourceGarnet(Settings):
    episodes: SourceSize = 4_000


class TargetGarnet(Settings):
    episodes: Size = 200
    behavior: TargetBehavior = TargetBehavior()


class Garnet(Environment):
    """A random Markov decision process with a uniform start. Each seed draws a new one.

    A step goes on with chance .85, to one of a few random states. Otherwise it ends in a reward of
    +1 or -1, with odds that are drawn for each state and action.

    Args:
        shift: How the target differs. It is the ``"same"`` garnet or an ``"unrelated"`` one. With
            ``"local"`` some rows are the unrelated garnet's, and with ``"drift"`` a part of each.
        amount: The chance that a row is replaced (0.25), or the part of each row that is (0.3).
        states: The number of states, besides the two ends.
        actions: The number of actions.
        successors: The number of states that a step can go on to.
        horizon: The most steps in an episode.
        source: A dict with ``episodes`` (4,000).
        target: A dict with ``episodes`` (200), and any ``behavior`` of its own.
        behavior: A dict with the ``kind`` of clinician, and ``epsilon`` (0.3), their share of
            uniformly random actions.
    """

    shift: Literal["same", "local", "drift", "unrelated"] = "local"
    amount: Share | None = None
    states: Annotated[Count, Field(le=10_000, description="a whole number from 1 to 10,000")] = 50
    actions: Annotated[Count, Field(le=50, description="a whole number from 1 to 50")] = 4
    successors: Annotated[Count, Field(le=20, description="a whole number from 1 to 20")] = 4
    horizon: Horizon = 20
    source: SourceGarnet = SourceGarnet()
    target: TargetGarnet = TargetGarnet()
    behavior: Behavior = Behavior()

    @model_validator(mode="after")
    def _sizes_fit(self) -> "Garnet":
        if self.successors > self.states:
            raise InputError(f"successors={self.successors} is more than states={self.states}.")
        if self.amount is not None and self.shift in ("same", "unrelated"):
            raise InputError("amount needs shift=local or shift=drift.")
        sizes = {"source.episodes": self.source.episodes, "target.episodes": self.target.episodes}
        check_steps(min(self.horizon, round(1 / (1 - _GOES_ON))), sizes)
        return self

    def task(self, seed: int) -> Task:
        first, other = (self._kernel(stream(seed, name)) for name in ("garnet", "other garnet"))
        replaced = np.full(
            first.shape[0], _AMOUNTS[self.shift] if self.amount is None else self.amount
        )
        if self.shift == "local":
            replaced = (stream(seed, "shifted rows").random(len(replaced)) < replaced) * 1.0
        second = diags_array(1 - replaced) @ first + diags_array(replaced) @ other
        theirs, ours = self._dynamics(first), self._dynamics(second)
        initial = np.append(np.full(self.states, 1 / self.states), [0, 0])
        at_source, at_target = self.behavior.of_sites(self.target.behavior, theirs, ours, seed)
        source, target = Hospital(theirs, initial, at_source), Hospital(ours, initial, at_target)
        return simulate(source, self.source.episodes, target, self.target.episodes, seed)

    def _kernel(self, rng: np.random.Generator) -> csr_array:
        """The two ends come last, and have rows too, which are never used."""
        n_rows = (self.states + 2) * self.actions
        onward = [rng.choice(self.states, self.successors, replace=False) for _ in range(n_rows)]
        weights, good = rng.dirichlet(np.ones(self.successors), n_rows), rng.random(n_rows)
        columns = np.column_stack([onward, np.tile(self.states + np.arange(2), (n_rows, 1))])
        ends = (1 - _GOES_ON) * np.column_stack([1 - good, good])
        chances = np.column_stack([_GOES_ON * weights, ends])
        starts = np.arange(n_rows + 1) * columns.shape[1]
        return csr_array((chances.ravel(), columns.ravel(), starts), (n_rows, self.states + 2))

    def _dynamics(self, kernel: csr_array) -> Dynamics:
        reward = np.append(np.zeros(self.states), [-1.0, 1.0])
        labels = (*map(str, range(self.states)), "bad end", "good end")
        actions = tuple(map(str, range(self.actions)))
        space = Space(labels, actions, reward != 0, self.horizon, worst_reward=-1.0)
        return Dynamics(space, ("all",), kernel.sorted_indices(), reward)
