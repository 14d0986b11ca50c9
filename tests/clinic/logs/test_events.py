"""A long table of events, cut into decisions."""

import io

import numpy as np
import pandas as pd
import pytest

from cfpt import InputError, Logs
from cfpt.data import UNKNOWN, limits

EVENTS = """subject_id,time,code,numeric_value
1,,GENDER//F,
1,-3,hr,70
1,0,drug,1
1,1,drug,2
1,3,hr,80
1,4,hr,90
1,9,drug,5
1,10,MEDS_DEATH,
2,,GENDER//M,
2,-1,hr,60
2,5,drug,4
2,5,fall,
2,6,fall,
2,14,note,
3,,GENDER//M,
3,2,drug,1
3,2,fall,
"""
COLUMNS = {"state": ["GENDER", "hr"], "action": "drug", "event": "MEDS_DEATH"}
REWARDED = {"state": "hr", "action": "drug"}


def logs(text=EVENTS, **settings):
    table = pd.read_csv(io.StringIO(text)) if isinstance(text, str) else text
    return Logs(target=table, **{"window": 4, "follow_up": 12, "columns": COLUMNS} | settings)


def decisions(env):
    """What the reader understood, with labels spelled out."""
    cohorts = env.task(0).cohorts
    space, log = cohorts.space, cohorts.target
    table = pd.DataFrame({"id": np.array(log.ids)[log.episode], "step": log.time})
    for reading, cells in zip(space.readings, log.readings.T, strict=True):
        table[reading.name] = (
            pd.Series(cells).map(dict(enumerate(reading.levels))) if reading.levels else cells
        )
    table["action"] = np.array(space.action_labels)[log.action]
    table = table.assign(reward=log.reward, cut=log.next_state == UNKNOWN)
    return table.astype(object).where(table.notna(), -1).infer_objects()


def dated(table):
    hours = pd.to_timedelta(table.time + 100 * table.subject_id, "h")
    admitted = pd.DataFrame({"subject_id": [1, 2, 3], "code": "ADMISSION"})
    admitted["time"] = pd.to_timedelta(100 * admitted.subject_id, "h")
    table = pd.concat([table.assign(time=hours), admitted]).sample(frac=1, random_state=0)
    return table.assign(time=table.time + pd.Timestamp("2024-01-01"))


@pytest.mark.parametrize("form", ["numbers", "csv", "parquet"])
def test_events_become_decisions(form, tmp_path):
    env = logs()
    if form != "numbers":
        table = dated(pd.read_csv(io.StringIO(EVENTS)))
        getattr(table, f"to_{form}")(tmp_path / "log", index=False)
        env = logs(tmp_path / "log", window="4h", follow_up="12h", start="ADMISSION")
    read = decisions(env)
    assert read.id.tolist() == list("1112223")
    assert read.GENDER.tolist() == list("FFFMMMM")
    assert read.hr.astype(float).tolist() == [70, 80, 90, 60, 60, 60, -1]
    assert read.hr_age.tolist() == [3, 1, 4, 1, 5, 9, -1]
    assert read.action.tolist() == list("3050401")
    assert read.previous_drug.tolist() == list("0300040")
    assert read.reward.tolist() == [0, 0, 0, 0, 0, 1, 0]
    assert read.cut.tolist() == [False] * 6 + [True]
    # The later windows' last doses came 1 into them, and only then is their action in force.
    assert env.task(0).cohorts.target.follow_up.stop.tolist() == [5, 9, 10, 5, 9, 12, 2]
    said = env.describe()
    assert "1 events, 1 censored, 1 reached" in said
    assert "state hr, 4 events: 4 were the last value" in said
    assert "fall (3), note (1)" in said


@pytest.mark.parametrize(
    ("how", "first_patient"),
    [
        ("mean", "1.5 0 5"),
        ("max", "2 0 5"),
        ("count", "2 0 1"),
        ("last", "2 0 5"),
        ("carry", "2 2 5"),
    ],
)
def test_how_an_actions_events_combine(how, first_patient):
    assert decisions(logs(combine={"drug": how})).action[:3].tolist() == first_patient.split()


def test_labels_are_actions_and_bare_events_are_counted():
    text = EVENTS.replace("drug,1", "drug,low").replace("drug,", "drug,x")
    read = decisions(logs(text, columns=COLUMNS | {"state": "fall"}))
    assert read.action[:3].tolist() == ["x2", "none", "x5"]
    assert read.fall_count[3:6].tolist() == ["0", "0", "2"]
    assert read.fall_age[3:6].tolist() == [-1, -1, 2]


def test_a_reward_in_each_window_leaves_the_lost_cut_off():
    read = decisions(logs(columns=REWARDED | {"reward": "fall"}, rewards={1: -1}))
    assert read.reward.tolist() == [0, 0, 0, 0, -2, 0, 0]
    assert read.cut.tolist() == [False] * 6 + [True]


def test_one_outcome_for_each_patient():
    text = EVENTS.replace("MEDS_DEATH,", "end,0").replace("note,", "end,1")
    read = decisions(logs(text, columns=REWARDED | {"reward": "end"}, rewards={0: -1, 1: 1}))
    assert read.reward.tolist() == [0, 0, -1, 0, 0, 1, 0]
    assert read.cut.tolist() == [False] * 6 + [True]


def test_decisions_stop_at_discharge_and_a_later_death_counts():
    text = EVENTS + "1,3,home,\n3,3,home,\n"
    read = decisions(logs(text, columns=COLUMNS | {"terminal": "home"}))
    assert read.id.tolist() == list("12223")
    assert read.reward.tolist() == [0, 0, 0, 1, 1]
    assert not read.cut.any()


def test_sites_and_clusters_are_columns_or_codes():
    table = pd.read_csv(io.StringIO(EVENTS))
    both = pd.concat([table.assign(site="A"), table[table.subject_id < 3].assign(site="B")])
    columns = COLUMNS | {"site": "site", "cluster": "GENDER"}
    env = Logs(target={"path": both, "site": "A"}, columns=columns, window=4, follow_up=12)
    cohorts = env.task(0).cohorts
    assert (len(cohorts.source), cohorts.target.cluster.tolist()) == (2, [0, 1, 1])


@pytest.mark.parametrize("seed", range(8))
def test_no_later_event_changes_an_earlier_state(seed):
    rng = np.random.default_rng(seed)
    width = rng.choice([0.1, 1, 7])

    def events(low, high, size=150):
        code = rng.choice(["hr", "rhythm", "fall", "drug"], size)
        value = np.where(code == "rhythm", rng.choice(["a", "b"], size), rng.integers(2, 5, size))
        # Half of them fall just where a window starts.
        time = (rng.integers(2 * low, 2 * high, size) / 2 * width).round(6)
        table = pd.DataFrame({"subject_id": rng.integers(5, size=size), "time": time, "code": code})
        return table.assign(value=np.where(code == "fall", None, value))

    now = rng.integers(6)
    seen = pd.DataFrame({"subject_id": range(5), "time": 9 * width, "code": "seen"})
    past = pd.concat([events(-3, now), seen])
    columns = {"state": ["hr", "rhythm", "fall", "drug"], "action": "drug", "reward": "fall"}
    settings = {"columns": columns, "window": width, "follow_up": None, "start": 0, "goal": "low"}
    settings["combine"] = ["sum", "carry"][seed % 2]
    first, second = (
        decisions(logs(pd.concat([events(now, 9), past]), **settings)) for _ in range(2)
    )
    states = [each.drop(columns=["action", "reward", "cut"]) for each in (first, second)]
    states = [each.drop(columns="rhythm").astype(float).assign(r=each.rhythm) for each in states]
    pd.testing.assert_frame_equal(*(each[each.step <= now] for each in states))
    assert not states[0][first.step == now + 1].equals(states[1][first.step == now + 1])


def test_respelled_codes_are_one_and_ties_are_named():
    assert "count as after it" in logs(EVENTS).describe()
    merged = logs(EVENTS + "3,-1,HR,99\n")
    assert float(decisions(merged).hr.iloc[-1]) == 99


def test_a_reading_without_its_time_is_no_fact():
    env = logs(EVENTS + "3,,hr,99\n")
    assert decisions(env).hr.iloc[-1] == -1
    assert "1 left out for having no time" in env.describe()


@pytest.mark.parametrize(
    ("more", "settings", "message"),
    [
        ("", {"window": "4h"}, "holds numbers, so give env.window as a number"),
        ("", {"window": None, "follow_up": None, "columns": {}}, "set env.window"),
        ("", {"follow_up": None}, "env.follow_up=10"),
        ("", {"window": 0.001}, "steps in one episode.*longer env.window"),
        ("", {"columns": COLUMNS | {"state": "hrr"}}, r"no code hrr.*Did you mean hr\?"),
        ("", {"columns": REWARDED}, "name the code of the reward"),
        ("", {"columns": REWARDED | {"reward": "MEDS_DEATH"}}, "may only have been lost"),
        ("3,,MEDS_DEATH,", {}, "MEDS_DEATH events have no time"),
        ("3,,GENDER//F,", {}, "not the patient's only value"),
        ("3,1,drug,", {}, "the value is missing"),
    ],
)
def test_what_is_unclear_is_refused(more, settings, message):
    with pytest.raises(InputError, match=message):
        logs(EVENTS + more, **settings).task(0)


def test_events_have_a_limit_of_their_own(read, monkeypatch):
    text, settings = EVENTS + "3,1,note,\n" * 100, {"columns": COLUMNS, "window": 4}
    monkeypatch.setitem(limits.LIMITS, "rows", 20)
    assert len(read(text, follow_up=12, **settings).task(0).cohorts.target) == 3
    monkeypatch.setitem(limits.LIMITS, "events", 20)
    with pytest.raises(InputError, match="events, and the limit is 20"):
        read(text, follow_up=8, **settings).task(0)
