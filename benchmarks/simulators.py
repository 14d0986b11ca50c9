"""A user's own simulator: how often a wrong table is called exact, and what a large one costs.

python benchmarks/simulators.py tables|sizes
"""

import sys
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
from commands import measure
from gymnasium.envs.toy_text import FrozenLakeEnv

import cfpt

ENVIRONMENTS = 20  # For each error, each with its own true chances.


class Ward(gymnasium.Env):
    """One decision, whose better action cures less often than the table says."""

    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def __init__(self, chance: float, error: float) -> None:
        self.cures, self.initial_state_distrib = (0.2, chance), [1]
        self.P = [[[(p, 0, 1, True), (1 - p, 0, 0, True)] for p in (0.2, chance + error)]]

    def reset(self, *, seed: int | None = None, options: None = None) -> tuple:
        super().reset(seed=seed)
        return 0, {}

    def step(self, action: int) -> tuple:
        return 0, float(self.np_random.random() < self.cures[action]), True, False, {}


class Lake(gymnasium.Env):
    """FrozenLake, where every move succeeds less often than the table says."""

    def __init__(self, chance: float, error: float) -> None:
        claimed, self.real = (FrozenLakeEnv(success_rate=p) for p in (chance + error, chance))
        self.P, self.initial_state_distrib = claimed.P, claimed.initial_state_distrib
        self.observation_space, self.action_space = claimed.observation_space, claimed.action_space

    def reset(self, *, seed: int | None = None, options: None = None) -> tuple:
        return self.real.reset(seed=seed)

    def step(self, action: int) -> tuple:
        return self.real.step(action)


def tables() -> None:
    for kind in (Ward, Lake):
        gymnasium.register(name := f"{kind.__name__}-v0", kind, max_episode_steps=30)
        for error in (0, 0.005, 0.01, 0.02):
            exact = 0
            for chance in np.linspace(0.4, 0.9, ENVIRONMENTS).tolist():
                target = {"options": {"chance": chance, "error": error}}
                env = cfpt.Gymnasium(id=name, source={"episodes": 0}, target=target)
                exact += "are exact" in env.describe()
            print(f"{name}, off by {error}: {exact} of {ENVIRONMENTS} called exact", flush=True)


def write_model(path: Path, n_states: int, seed: int, by_step: bool) -> None:
    """Four actions, each with five successors. No episode ends before the horizon."""
    shared, own = np.random.default_rng(0), np.random.default_rng(seed)
    state, action, _ = np.indices((n_states, 4, 5)).reshape(3, -1)
    following = shared.integers(n_states, size=len(state))
    rows = np.c_[state, action, following, own.dirichlet(np.ones(5), n_states * 4).ravel()]
    rewards = own.normal(size=len(state)) if by_step else shared.normal(size=(n_states, 4))
    np.savez(path, transitions=rows, rewards=rewards, initial=np.full(n_states, 1 / n_states))


def sizes() -> None:
    def run(n_states: int, by_step: bool, *keys: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for seed, site in enumerate(("source", "target"), start=1):
                write_model(Path(folder, f"{site}.npz"), n_states, seed, by_step)
            paths = "env.source.path=source.npz", "env.target.path=target.npz"
            print(f"{n_states:,} states, {'unrelated' if by_step else 'shared'} rewards")
            measure(Path(folder), "env=tabular", *paths, *keys)

    run(20_000, False, "env.horizon=20", "baseline=scratch")
    run(20_000, False, "env.horizon=20")
    run(20_000, True, "env.horizon=50")
    run(50, False, "env.horizon=2500", "env.source.episodes=2000", "baseline=scratch")


if __name__ == "__main__":
    {"tables": tables, "sizes": sizes}[sys.argv[1]]()
