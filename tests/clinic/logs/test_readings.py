"""Measurements, gaps and doses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cfpt import InputError, Logs
from cfpt.clinic.logs.outcomes.kinds import cuts_between, kinds_of_ending
from cfpt.data import UNKNOWN, Reading

V2 = Path(__file__).parents[2] / "stored" / "v2"
NAN = np.nan
TEXT = """\
id,hr,sex,dose,reward,done
1,72,F,0,0,0
1,,F,5,1,1
2,110.5,M,20,0,0
2,98,M,,,0
3,64,,5,0,0
"""
COLUMNS = {"state": ["hr", "sex"], "action": "dose"}


def test_readings_gaps_and_ends(read):
    cohorts = read(TEXT, columns=COLUMNS, cuts={"hr": [60, 100]}).task(0).cohorts
    space, log = cohorts.space, cohorts.target
    assert space.readings == (Reading("hr", cuts=(60, 100)), Reading("sex", ("F", "M")))
    assert (space.state_labels, space.features) == (("in care", "end, reward 1"), None)
    np.testing.assert_equal(log.readings, [[72, 0], [NAN, 0], [110.5, 1], [64, NAN]])
    np.testing.assert_equal(log.final_readings, [[NAN, NAN], [98, 1], [NAN, NAN]])
    assert (log.state.tolist(), log.next_state.tolist()) == ([0] * 4, [0, 1, 0, UNKNOWN])
    assert not cohorts.has_source


def test_readings_go_with_the_next_rows_dose(read):
    text = "id,hr,dose,r\n1,70,9,0\n1,80,1,0\n1,90,2,5\n2,60,9,0\n2,65,3,-5\n3,50,9,5\n"
    columns = {"state": "hr", "action": "dose", "continuous": "hr"}
    env = read(text, columns=columns, action_row="next")
    cohorts = env.task(0).cohorts
    log = cohorts.target
    assert log.readings.ravel().tolist() == [70, 80, 60]
    assert [cohorts.space.action_labels[a] for a in log.action] == ["1", "2", "3"]
    assert (log.reward.tolist(), log.final_readings.ravel().tolist()) == ([0, 5, -5], [90, 65])
    assert "1 episodes without an action" in env.describe()


def trial(size=400, seed=0, **columns):
    rng = np.random.default_rng(seed)
    made = {name: make(rng, size) for name, make in columns.items()}
    outcome = rng.integers(2, size=size)
    return pd.DataFrame({"id": range(size), "a": rng.integers(2, size=size), "r": outcome, **made})


def whole(low, high):
    return lambda rng, size: rng.integers(low, high, size)


def normal(rng, size):
    return rng.normal(37, 1, size).round(2)


def tenths(rng, size):
    return rng.random(size).round(1)


@pytest.mark.parametrize(
    ("columns", "settings", "continuous"),
    [
        ({"hr": whole(50, 150), "sex": whole(0, 2)}, {}, ["hr"]),
        ({"temp": normal}, {}, ["temp"]),
        ({"temp": normal, "ward_id": whole(100, 140)}, {}, ["temp"]),
        (dict.fromkeys("xyz", tenths), {}, ["x", "y", "z"]),
        ({"x": whole(0, 3), "y": whole(0, 3)}, {"continuous": "y"}, ["y"]),
        ({"age": whole(30, 83)}, {}, ["age"]),
        ({"cell": whole(100, 300)}, {}, None),
        ({"row": whole(0, 30), "sex": whole(0, 2)}, {}, None),
        ({"hr": whole(50, 150), "sex": whole(0, 2)}, {"discrete": "hr"}, None),
    ],
)
def test_which_columns_are_continuous(columns, settings, continuous):
    env = Logs(target=trial(**columns), columns={"state": list(columns), **settings})
    readings = env.task(0).cohorts.space.readings
    assert (readings and [each.name for each in readings if each.levels is None]) == continuous
    if continuous and not settings:
        assert f"continuous: {', '.join(continuous)} (env.columns.discrete)" in env.describe()


def test_both_logs_share_levels_and_a_change_of_units_shows():
    source = trial(temp=normal).assign(sex="M")
    target = trial(seed=1, temp=normal).assign(sex="F")
    env = Logs(source=source, target=target, columns={"state": ["temp", "sex"]})
    cohorts = env.task(0).cohorts
    assert (set(cohorts.source.readings[:, 1]), set(cohorts.target.readings[:, 1])) == ({1}, {0})
    with pytest.raises(InputError, match=r"temp is about 37 .* Check its units"):
        Logs(source=source, target=target.eval("temp = temp * 1.8 + 32"), columns=env.columns).task(
            0
        )


def test_odd_cells_among_measurements(read):
    table = trial(temp=normal).astype({"temp": object})
    table.loc[:2, "temp"] = ["<35", ".", 999]
    text, columns = table.to_csv(index=False), {"state": "temp"}
    with pytest.raises(InputError, match=r"row 2, column temp: '<35' is not a .* env.relabel"):
        read(text, columns=columns).describe()
    env = read(text, columns=columns, relabel={"temp": {"<35": 35}})
    np.testing.assert_equal(env.task(0).cohorts.target.readings[:3, 0], [35, NAN, NAN])
    assert "temp is 999 in 1 rows" in env.describe()


def test_decimal_commas_in_readings_alone(read):
    table = trial(temp=normal)
    env = read(table.to_csv(sep="\t", decimal=","), columns={"state": "temp"})
    np.testing.assert_equal(env.task(0).cohorts.target.readings[:, 0], table["temp"])


def test_doses_are_zero_and_quartiles_of_both_logs():
    fluid = np.append(np.zeros(20), np.arange(1, 81) + 0.5)
    table = trial(100).assign(s=0, fluid=fluid, vent="no")
    logs = {"source": table[:50], "target": table[50:], "columns": {"action": ["fluid", "vent"]}}
    cohorts = Logs(**logs).task(0).cohorts
    doses = ["0", "over 0 to 20.5", "over 20.5 to 40.5", "over 40.5 to 60.5", "over 60.5"]
    assert cohorts.space.action_labels == tuple(f"{dose}|no" for dose in doses)
    assert np.append(cohorts.source.action, cohorts.target.action).tolist() == [
        i // 20 for i in range(100)
    ]
    own = Logs(**logs, cuts={"fluid": 50}).task(0).cohorts.space
    assert own.action_labels == ("up to 50|no", "over 50|no")


@pytest.mark.parametrize(
    ("cuts", "message"), [({"hr": [100, 60]}, "rising thresholds"), ({"bp": [1]}, "names bp")]
)
def test_bad_cuts(read, cuts, message):
    with pytest.raises(InputError, match=message):
        read(TEXT, columns=COLUMNS, cuts=cuts).describe()


def test_bonuses_part_the_kinds_of_ending():
    bonus = np.repeat([-64, 0, 64], [3, 40, 200])
    rewards = bonus - np.random.default_rng(0).uniform(1, 8, len(bonus))
    _, kinds = kinds_of_ending(rewards, cuts_between(rewards))
    assert kinds.tolist() == (bonus // 64 + 1).tolist()


def summarised(seed):
    table = trial(seed=seed, temp=normal, fluid=lambda rng, size: rng.random(size) * 9)
    return table.assign(r=(table["temp"] > 37) * 1).drop(columns="a")


RAW = {"columns": {"state": "temp", "action": "fluid"}}


def test_a_summary_carries_its_encoding(tmp_path):
    source, target = summarised(0), summarised(1)
    target.loc[0, "r"] = -7  # An ending that the source never saw, and that is numbered first.
    Logs(source=source, cuts={"temp": [37]}, **RAW).export_source(tmp_path / "source.npz", 1)
    for summary in (tmp_path / "source.npz", V2 / "source.npz"):
        cohorts = Logs(source=summary, target=target, **RAW).task(0).cohorts
        space, counts = cohorts.space, cohorts.source
        states = np.array(space.state_labels)
        assert (states[cohorts.target.state] == "under 37").tolist() == list(target["temp"] < 37)
        assert set(states[counts.next_state[states[counts.state] == "under 37"]]) == {
            "end, reward 0"
        }
        assert counts.count[states[counts.state] == "37 or more"].sum() == sum(source["temp"] >= 37)
        assert np.bincount(counts.action, counts.count) == pytest.approx([100] * 4, abs=4)
    with pytest.raises(InputError, match="other cuts"):
        Logs(source=V2 / "source.npz", target=target, cuts={"temp": [38]}, **RAW).describe()
