"""Episodes in both logs are found, and chance matches are not."""

import numpy as np
import pandas as pd
import pytest

from cfpt import Logs


def stays(count, length, states, seed, raw=False):
    rng, size = np.random.default_rng(seed), count * length
    episode, step = np.divmod(np.arange(size), length)
    last = step == length - 1
    return pd.DataFrame(
        {
            "id": episode,
            "state": rng.normal(size=size) if raw else rng.zipf(1.3, size) % states,
            "action": rng.integers(3, size=size),
            "reward": last * rng.integers(2, size=size),
            "done": last,
        }
    )


def twins(source, target):
    return Logs(source=source, target=target).task(0).cohorts.twins


def renumbered(table):
    return table.assign(id=5000 - table["id"])


@pytest.mark.parametrize(("length", "states"), [(1, 2), (1, 40), (1, 500), (3, 4), (10, 30)])
def test_reused_ids_and_chance_matches_are_no_twins(length, states):
    for seed in range(3):
        source, target = (
            stays(600, length, states, seed),
            stays(600 - 200 * seed, length, states, 9),
        )
        assert twins(source, target) is None


def test_short_episodes_are_known_by_their_ids():
    table = stays(600, 1, 40, 0)
    assert twins(table[:400], table[300:]).tolist() == [-1] * 300 + list(range(100))


@pytest.mark.parametrize(("kept", "states"), [(600, 40), (300, 500)])
def test_a_copy_with_other_ids_and_order(kept, states):
    table = stays(600, 1, states, 0)
    cohorts = Logs(source=table, target=renumbered(table[:kept])).task(0).cohorts
    found = cohorts.twins >= 0
    assert sorted(cohorts.twins[found]) == list(range(kept))
    assert (cohorts.source.state[found] == cohorts.target.state[cohorts.twins[found]]).all()


@pytest.mark.parametrize(("length", "raw"), [(12, False), (4, True)])
def test_a_few_rare_episodes_under_other_ids(length, raw):
    table = stays(200, length, 30, 0, raw)
    env = Logs(source=table[table["id"] < 103], target=renumbered(table[table["id"] >= 100]))
    assert env.task(0).cohorts.twins.tolist() == [-1] * 100 + [99, 98, 97]
    assert "3 of the 100 target episodes appear in both logs" in env.describe()


def test_the_same_file_twice(tmp_path):
    stays(4, 1, 1, 0).to_csv(path := tmp_path / "log.csv")
    assert twins(path, path).tolist() == [0, 1, 2, 3]


def test_a_summary_of_the_targets_own_episodes(tmp_path):
    table = stays(300, 4, 30, 0)
    Logs(source=table).export_source(summary := tmp_path / "source.npz", fewest=1)
    for target, is_own in ((table, True), (table[:400], True), (stays(100, 4, 30, 1), False)):
        assert ("target's own episodes" in Logs(source=summary, target=target).describe()) == is_own
    Logs(source=(table := stays(600, 4, 8, 0))).export_source(summary)
    for target, is_own in ((table, True), (stays(600, 4, 8, 1), False)):
        assert ("target's own episodes" in Logs(source=summary, target=target).describe()) == is_own
