"""Environments and data sets of the real Gymnasium and Minari."""

import gymnasium
import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Dict, Discrete
from gymnasium.wrappers import TransformObservation

import cfpt

QUICK = cfpt.Evaluation(folds=0, estimators=(), judge=False, rollouts=0)


def test_frozen_lake_is_exact():
    sites = {
        "source": {"options": {"success_rate": 0.9}},
        "target": {"options": {"success_rate": 0.6}},
    }
    result = cfpt.fit(cfpt.Gymnasium(id="FrozenLake-v1", horizon=30, **sites), "pooled")
    table, values = gymnasium.make("FrozenLake-v1", success_rate=0.6).unwrapped.P, np.zeros(16)
    with pytest.warns(cfpt.OutsideDataWarning):  # Nobody acts in a hole, where no action matters.
        moves = [table[state][int(result.policy.recommend(state) or 0)] for state in range(16)]
    for _ in range(30):
        values = [sum(p * (r + values[n] * (not ends)) for p, n, r, ends in own) for own in moves]
    assert result.scores["true_reward"] == pytest.approx(values[0]) and values[0] > 0.3
    assert result.scores["true_reward_se"] == 0


def test_a_table_that_the_steps_do_not_follow_is_not_trusted():
    taxi = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    plain, fickle = (
        cfpt.Gymnasium(id=taxi, source={"episodes": 0}, target={"options": options}).describe()
        for options in ({}, {"fickle_passenger": True})
    )
    assert "exact" in plain and "means of 1,000 episodes" in fickle


def test_rollouts_are_seeded_and_agree_with_the_library():
    env = cfpt.Gymnasium(id="Blackjack-v1", horizon=20, source={"episodes": 0})
    first, second = (cfpt.fit(env, "scratch", evaluation=QUICK) for _ in range(2))
    real, returns = gymnasium.make("Blackjack-v1"), []
    for seed in range(1000):
        (seen, _), ended = real.reset(seed=seed), False
        while not ended:
            action = first.fit.policy.probabilities[
                np.ravel_multi_index(seen, (32, 11, 2))
            ].argmax()
            seen, reward, ended, _, _ = real.step(action)
        returns.append(reward)
    mean, error = first.scores["true_reward"], first.scores["true_reward_se"]
    assert mean == second.scores["true_reward"] and error == pytest.approx(0.03, abs=0.005)
    assert abs(mean - np.mean(returns)) < 3 * np.sqrt(2) * error


def test_truncation_is_no_ending():
    env = cfpt.Gymnasium(id="CartPole-v1", horizon=15, source={"episodes": 0}, rollouts=50)
    cohorts = env.task(0).cohorts
    log, has_fallen = cohorts.target, np.abs(cohorts.target.final_readings[:, 2]) > np.radians(12)
    assert np.array_equal(cohorts.space.terminal[log.next_state[log.last_steps]], has_fallen)
    assert 0 < has_fallen.mean() < 1 and (log.lengths[~has_fallen] == 15).all()
    assert cfpt.fit(env, "regression", evaluation=QUICK).scores["true_reward"] > log.returns.mean()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"id": "Pendulum-v1"}, "Choose a discrete one"),
        ({"id": "Blackjack-v1"}, "Set env.horizon"),
        ({"target": {"options": {"slip": 1}}}, "'slip'.* env.target.options"),
        ({"target": {"options": {"max_episode_steps": 9}}}, "set env.horizon=9"),
        ({"horizon": 5000}, "env.source.episodes=2000 times the horizon of 5,000"),
        ({"target": {"options": {"map_name": "8x8"}}}, "Make them alike"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(cfpt.InputError, match=message):
        cfpt.Gymnasium(**keys).describe()


def collected(env, name):
    env.action_space.seed(0)
    for seed in range(25):
        env.reset(seed=seed)
        while not any(env.step(env.action_space.sample())[2:4]):
            pass
    return list(env.create_dataset(name).iterate_episodes())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["FrozenLake-v1", "CartPole-v1", "Blackjack-v1"])
@pytest.mark.parametrize("form", ["hdf5", "arrow", "parquet"])
def test_what_minari_wrote_loads(tmp_path, monkeypatch, name, form):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gymnasium.make(name, max_episode_steps=12), data_format=form)
    written = collected(env, "mine/random-v0")
    cohorts = cfpt.Logs(target=tmp_path / "mine" / "random-v0").task(0).cohorts
    log = cohorts.target
    assert log.action.tolist() == [action for each in written for action in each.actions]
    assert log.returns.tolist() == [each.rewards.sum() for each in written]
    ended = cohorts.space.terminal[log.next_state[log.last_steps]] & (
        log.next_state[log.last_steps] >= 0
    )
    assert ended.tolist() == [each.terminations[-1] for each in written]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", ["hdf5", "arrow", "parquet"])
def test_minaris_dictionaries_are_the_state(tmp_path, monkeypatch, form):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    lake, parts = gymnasium.make("FrozenLake-v1"), {"row": Discrete(4), "column": Discrete(4)}
    keyed = TransformObservation(lake, lambda n: {"row": n // 4, "column": n % 4}, Dict(parts))
    env = minari.DataCollector(keyed, data_format=form)
    written = collected(env, "mine/keyed-v0")
    for columns in ({}, {"state": "observations"}):
        cohorts = cfpt.Logs(target=tmp_path / "mine" / "keyed-v0", columns=columns).task(0).cohorts
        rows = cohorts.space.rows_of(cohorts.target)
        assert len(cohorts.space.columns) == 2
        for values, column in zip(rows.T, cohorts.space.columns, strict=True):
            key = column.name.removeprefix("observations_")
            shown = [int(column.levels[int(each)]) for each in values] if column.levels else values
            assert list(shown) == [n for each in written for n in each.observations[key][:-1]]


def test_too_many_state_columns_are_refused():
    table = pd.DataFrame(np.zeros((2, 501))).add_prefix("obs_").assign(id=1, action=0, reward=0)
    with pytest.raises(cfpt.InputError, match="501 state columns, and the limit is 500"):
        cfpt.Logs(target=table).describe()
