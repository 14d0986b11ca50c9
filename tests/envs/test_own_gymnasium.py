"""Environments as researchers write them, each with an answer worked out by hand."""

import random
import sys
import weakref
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from support import results_in

import cfpt
from cfpt.envs.gymnasium import env as cached

QUICK = cfpt.Evaluation(folds=0, estimators=(), judge=False, rollouts=0)


@pytest.fixture
def own():
    """Registers a class or factory, and gives cfpt's environment for it."""

    def build(entry, horizon=1, **options):
        gym.registry.pop("Own-v0", None)
        gym.register("Own-v0", entry, max_episode_steps=horizon)
        return cfpt.Gymnasium(id="Own-v0", source={"episodes": 0}, target={"options": options})

    yield build
    gym.registry.pop("Own-v0", None)


def scores(env, method="scratch", seed=0):
    return cfpt.fit(env, method, seed=seed, evaluation=QUICK).scores


def assert_near(found, truth):
    assert 0 < found["true_reward_se"] < 0.02
    assert abs(found["true_reward"] - truth) < 3.5 * found["true_reward_se"]


class Trial(gym.Env):
    """One decision. The actions cure 20% and 90%."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def draw(self):
        return self.np_random.random()

    def step(self, action):
        return 0, float(self.draw() < [0.2, 0.9][action]), True, False, {}


class Published(Trial):
    def __init__(self, claimed=0.9):
        cures = enumerate([0.2, claimed])
        self.P = {0: {a: [(p, 0, 1.0, True), (1 - p, 0, 0.0, True)] for a, p in cures}}
        self.initial_state_distrib = [1.0]


class Missed(gym.ActionWrapper):
    share = 0.0

    def action(self, action):
        return 0 if self.np_random.random() < self.share else action


def with_missed_doses(share):
    env = Missed(Published())
    env.share = share
    return env


def test_a_wrapper_that_changes_nothing_keeps_the_reward_exact(own):
    found = scores(own(with_missed_doses, share=0))
    assert (found["true_reward"], found["true_reward_se"]) == (pytest.approx(0.9), 0)
    assert "behavior_reward_se" not in found


@pytest.mark.parametrize("share", [0.5, 0.001])
def test_missed_doses_are_simulated(own, share):
    found = scores(own(with_missed_doses, share=share))
    assert_near(found, 0.9 - 0.7 * share)
    assert found["behavior_reward_se"] > 0


def test_a_table_that_is_slightly_off_is_not_exact(own):
    said = own(Published, claimed=0.91).describe()
    assert "is simulated, because at the target action 1 in state 0 led to" in said


class Corridor(gym.Env):
    """Action 1 moves on, and 0 goes back to the start. The table knows of no prize at the end."""

    observation_space, action_space = Discrete(25), Discrete(2)

    def __init__(self, prize, start=0):
        self.prize, self.start, self.initial_state_distrib = prize, start, np.eye(25)[0]
        self.P = [[[(1, 0, 0.1, False)], [(1, min(s + 1, 24), 0, False)]] for s in range(25)]

    def reset(self, *, seed=None, options=None):
        self.place = self.start
        return self.place, {}

    def step(self, action):
        _, self.place, reward, _ = self.P[self.place][action][0]
        return self.place, reward + self.prize * (self.place == 24), False, False, {}


def test_a_table_is_checked_where_the_clinicians_never_go(own):
    assert "exact" in own(Corridor, 60, prize=0).describe()
    assert "exact" not in own(Corridor, 60, prize=1).describe()
    assert "exact" not in own(Corridor, 60, prize=0, start=1).describe()


class SeededWhenBuilt(Trial):
    def __init__(self, seed=7):
        self.parts = {"patients": np.random.default_rng(seed)}

    def draw(self):
        return self.parts["patients"].random()


class Global(Trial):
    def draw(self):
        return (np.random.random() + random.random()) % 1


class FromItsSpace(Trial):
    def __init__(self):
        self.noise = Box(0, 1, ())

    def draw(self):
        return self.noise.sample()


@pytest.mark.parametrize("kind", [SeededWhenBuilt, Global, FromItsSpace])
def test_other_generators_follow_the_runs_seed(own, kind):
    env, before = own(kind), (random.getstate(), np.random.get_state()[1].tolist())
    first, again, second = (env.task(seed).cohorts.target for seed in (0, 0, 1))
    assert np.array_equal(first.reward, again.reward)
    assert not np.array_equal(
        *(log.reward[first.action + second.action == 0] for log in (first, second))
    )
    assert before == (random.getstate(), np.random.get_state()[1].tolist())
    assert_near(scores(env), 0.9)


class SameSeed(Trial):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


class Unseeded(Trial):
    def draw(self):
        return np.random.default_rng().random()


class Wearing(Trial):
    """It stops curing after more patients than the first check treats."""

    treated = 0

    def draw(self):
        self.treated += 1
        return super().draw() + (self.treated > 600)


class BuiltAtRandom(Trial):
    def __init__(self):
        self.bonus = np.random.default_rng().random()

    def step(self, action):
        return 0, self.bonus, True, False, {}


def stepping(*result):
    return type("Own", (Trial,), {"step": lambda self, action: result})


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (SameSeed, "the same seed at every reset"),
        (Unseeded, "randomness that cfpt cannot seed"),
        (Wearing, "depend on earlier episodes"),
        (BuiltAtRandom, "differs each time that it is built"),
        (stepping(0, 1.0, True, {}), r"must return \(observation, one reward, terminated, trunc"),
        (stepping(0, np.ones(2), True, False, {}), "one reward"),
        (stepping(0, np.nan, True, False, {}), "paid a reward of nan"),
        (stepping(3, 1.0, False, False, {}), "showed 3 in an episode that goes on"),
    ],
)
def test_what_cannot_be_sampled_is_refused(own, kind, message):
    with pytest.raises(cfpt.InputError, match=message):
        scores(own(kind, 2))


@pytest.mark.parametrize(
    "result",
    [
        (7, 2.0, True, False, {}),
        (None, 2, np.True_, False, {}),
        (-1, 2.0, False, True, {}),
        (np.zeros(1, int), np.full(1, 2.0), np.ones(1, bool), False, {}),
    ],
)
def test_any_last_observation_and_an_array_of_one_reward(own, result):
    found = scores(own(stepping(*result), 3))
    assert (found["true_reward"], found["discharge_rate"]) == (2, 1)


@pytest.mark.parametrize("method", ["scratch", "regression"])
def test_few_large_copies_are_held(own, method):
    alive, counts = weakref.WeakSet(), []

    class Large(Trial):
        def __init__(self):
            self.table, self.itself = np.ones(2_500_000), self
            alive.add(self)
            counts.append(len(alive))

    assert_near(scores(own(Large), method), 0.9)
    assert max(counts) <= 2


def test_copies_that_share_their_patient_are_not_played_in_turn(own):
    class Shared(Trial):
        patient = {}  # noqa: RUF012

        def reset(self, *, seed=None, options=None):
            self.patient["days"] = 0
            return super().reset(seed=seed)

        def step(self, action):
            self.patient["days"] += 1
            return 0, 1.0, self.patient["days"] >= 3, False, {}

    assert scores(own(Shared, 5), "regression")["true_reward"] == 3


FILES = {
    "own_unit.py": """
import gymnasium as gym
from gymnasium.envs.registration import WrapperSpec
wrappers = (WrapperSpec("Paid", "own_" + "wrapper:Paid", {}),)
gym.register("Unit-v0", "own_ward:Unit", max_episode_steps=1, additional_wrappers=wrappers)
""",
    "own_ward.py": """
import gymnasium as gym
import own_numbers
class Unit(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    def __init__(self, file): self.paid = float(open(file).readline())
    def reset(self, *, seed=None, options=None): return 0, {}
    def step(self, action): return 0, own_numbers.PAID * self.paid * action, True, False, {}
""",
    "own_numbers.py": "PAID = 1\n",
    "own_wrapper.py": """
import gymnasium as gym
class Paid(gym.RewardWrapper):
    def reward(self, reward): return reward * 1
""",
    "paid.txt": "1\n",
}


def test_a_fit_is_reused_only_while_the_code_behind_it_is_unchanged(cli, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Edits come within the same second.
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run():
        command = ["env=gymnasium", "env.id=own_unit:Unit-v0", "env.target.options.file=paid.txt"]
        command += ["env.source.episodes=0", "env.rollouts=10", "baseline=scratch"]
        command += ["experiment=table1", "seeds=1", "tracking.enabled=false", "hydra.run.dir=run"]
        try:
            return cli(*command).err, results_in("run")["true_reward"].item()
        finally:  # As in a new process.
            cached._made.cache_clear()
            gym.registry.pop("Unit-v0", None)
            for name in FILES:
                sys.modules.pop(name.removesuffix(".py"), None)

    assert run()[1] == 1 and "Resuming" in run()[0]
    for name, paid in (("own_numbers.py", 2), ("own_wrapper.py", 4), ("paid.txt", 8)):
        Path(name).write_text(FILES[name].replace("1", "2"))
        said, reward = run()
        assert "afresh" in said and reward == paid
        assert name in said or name == "paid.txt"
