"""Small hand-made logs, and the command line as a function."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cfpt import Cohorts, Episodes, Evaluation, Logs, Space, TabularPolicy, fit
from cfpt.clinic.judge.judgement import judge_of

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
# Small enough to be quick, and the same everywhere so that tests share compiled code.
SMALL = [
    "env.source.episodes=600",
    "env.target.episodes=200",
    "cfpi.rounds=3",
    "evaluation.rollouts=100",
]
UNTRACKED = [*SMALL, "tracking.enabled=false", "workers=1"]


def reference_file(name):
    if not (SHARED_DATA / name).exists():
        pytest.skip(f"third-party reference data {name} is not beside the checkout")
    return SHARED_DATA / name


def space_of(n_states, n_actions, terminal, horizon=10, worst_reward=-1.0):
    return Space(
        tuple(map(str, range(n_states))),
        tuple(map(str, range(n_actions))),
        np.isin(np.arange(n_states), terminal),
        horizon,
        worst_reward,
    )


def episodes_of(*episodes, propensity=None):
    """Each episode is a list of (state, action, reward, next state)."""
    state, action, reward, next_state = zip(
        *(step for each in episodes for step in each), strict=True
    )
    bounds = np.cumsum([0, *map(len, episodes)])
    propensity = None if propensity is None else np.array(propensity, float)
    return Episodes(
        np.array(state),
        np.array(action),
        np.array(reward, float),
        np.array(next_state),
        bounds,
        propensity,
    )


def random_cohorts(seed, n_states=12, n_actions=3, episodes=150, scale=1.0):
    """Step rewards on any scale, with states 0 and 1 terminal."""
    rng = np.random.default_rng(seed)
    kernel = rng.dirichlet(np.full(n_states, 0.3), (n_states, n_actions))
    reward = scale * rng.normal(size=(n_states, n_actions))

    def episode():
        steps, state = [], rng.integers(2, n_states)
        while state > 1 and len(steps) < 10:
            action = rng.integers(n_actions)
            following = rng.choice(n_states, p=kernel[state, action])
            steps.append((state, action, reward[state, action], following))
            state = following
        return steps

    source, target = (episodes_of(*(episode() for _ in range(episodes))) for _ in range(2))
    return Cohorts(
        space_of(n_states, n_actions, [0, 1], worst_reward=-5 * scale), source, target, seed
    )


def dense(counts, space):
    """With one more state, which absorbs terminal states and actions that have no data."""
    n, visits = space.n_states, counts.pair_counts(space)
    kernel, reward = np.zeros((space.n_actions, n + 1, n + 1)), np.zeros((n + 1, space.n_actions))
    total = visits[counts.state, counts.action]
    kernel[counts.action, counts.state, counts.next_state] = counts.count / total
    np.add.at(reward, (counts.state, counts.action), counts.reward_sum / total)
    kernel[..., n] = kernel.sum(axis=2) == 0
    reward[:n][(visits == 0) & ~space.terminal[:, None]] = space.worst_reward
    return kernel, reward


def start(*arguments, **options):
    command = [sys.executable, "-m", "cfpt", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process):
    output, _ = process.communicate(timeout=400)
    assert process.returncode == 0, output
    return output


def results_in(directory):
    return pd.read_csv(Path(directory) / "results.csv")


def trial(seed, size=1000, effect=0.0, lean=0.0, columns=3):
    """One decision. `effect` is a number or a function of x; with `lean`, x0 drives treatment."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, columns)).round(3)
    treated = rng.random(size) < 1 / (1 + np.exp(-lean * x[:, 0]))
    reward = x[:, 0] + treated * (effect(x) if callable(effect) else effect) + rng.normal(size=size)
    table = pd.DataFrame(x, columns=[f"x{n}" for n in range(columns)])
    return table.assign(action=np.where(treated, "drug", "wait"), reward=reward)


def logs_of(target, source=None, columns=(), **keys):
    state = [name for name in target if name.startswith("x")]
    roles = {"episode": False if "patient" not in target else None, "state": state}
    return Logs(target=target, source=source, columns=roles | dict(columns), **keys)


def judged(env, method="select", seed=0):
    """Without the side estimates."""
    return fit(env, method, seed=seed, evaluation=Evaluation(folds=0, estimators=(), judge=True))


def verdict_on(cohorts, action=0, policy=None):
    """Of one action for all. In `trial` and `course`, action 0 is the drug."""
    space, judge = cohorts.space, judge_of(cohorts)
    held_out = judge.fixed(policy or TabularPolicy.deterministic([action] * space.n_states, 2))
    return judge.judge(held_out, held_out)


def cohorts_of(table, **keys):
    return logs_of(table, **keys).task(0).cohorts


def course(seed, size, steps, pays, moves=0.0):
    """Coin-toss treatment at every step. The drug moves x0 by `moves` for good."""
    rng = np.random.default_rng(seed)
    drug = rng.random((size, steps)) < 0.5
    x = rng.normal(size=(2, size, steps))
    x[0] = x[0] * (0.1 if moves else 1) + moves * (drug.cumsum(axis=1) - drug)
    patient, step = np.indices(drug.shape)
    columns = {
        "patient": patient,
        "step": step,
        "x0": x[0],
        "x1": x[1],
        "action": np.where(drug, "drug", "wait"),
        "reward": pays(x, drug) + rng.normal(0, 0.3, drug.shape),
        "terminal": step == steps - 1,
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})
