"""How each record ends, what was asked, and which rows count."""

import numpy as np
import pandas as pd
import pytest
from support import judged, logs_of, trial

from cfpt import InputError, Logs
from cfpt.data.follow_up import End


def ends(env):
    return [End(end).name for end in env.task(0).cohorts.target.follow_up.end]


def visits(*rewards, time="step"):
    rows = [
        (who, step, "s", (who + step) % 2, reward)
        for who, own in enumerate(rewards)
        for step, reward in enumerate(own)
    ]
    return pd.DataFrame(rows, columns=["id", time, "state", "action", "reward"])


def test_a_blank_outcome_is_a_loss():
    env = Logs(target=visits([None, 5], [None, 7], [None, None], [None]))
    assert ends(env) == ["COMPLETED", "COMPLETED", "UNRECORDED", "CUT"]
    assert "mean return 6," in env.describe()


def test_a_patient_is_lost_at_the_first_blank_of_their_rewards():
    table = visits([1, 2, 3], [2, 2, 1], [4, None, None], time="visit")
    assert ends(Logs(target=table)) == ["COMPLETED", "COMPLETED", "LOST"]
    table.loc[8, "reward"] = 1
    with pytest.raises(InputError, match="reward_per=step reads the patient as lost"):
        Logs(target=table).describe()
    assert Logs(target=table, reward_per="step").task(0).cohorts.target.returns.tolist() == [
        6,
        5,
        4,
    ]


def test_a_patient_who_stops_coming_to_visits_is_lost():
    rewards = [1, 2, 3], [2, 2, 1], [2, 1]
    assert ends(Logs(target=visits(*rewards, time="visit")))[2] == "CUT"
    assert ends(Logs(target=visits(*rewards, time="visit"), ending="terminal"))[2] == "COMPLETED"
    (doubt,) = Logs(target=visits(*rewards)).task(0).cohorts.target.follow_up.doubts
    assert (doubt.patients.tolist(), doubt.end) == ([False, False, True], End.CUT)


def test_a_running_status_is_not_carried_forward():
    table = visits([0, 0, 0], [0, 0, 1], [0, 1], [0, 0], [0, 0, 0], time="visit")
    env = Logs(target=table, rewards={0: 1, 1: 0})
    assert ends(env)[2:4] == ["COMPLETED", "CUT"]
    assert env.task(0).cohorts.target.returns.tolist() == [1, 0, 0, 0, 1]
    assert ends(Logs(target=table, goal="low")) == ends(env)


def test_a_trial_s_visits_are_one_decision():
    table = trial(0, 120, 1).assign(patient=np.arange(120) // 4)
    table["action"] = table["patient"] % 2
    log = logs_of(table, randomised=True).task(0).cohorts.target
    assert log.reward == pytest.approx(table.groupby("patient")["reward"].sum())


def test_outcomes_on_later_rows_without_an_action(read):
    text = "id,s,a,r\n1,x,0,\n1,,,\n1,,,1\n2,y,1,\n2,,,\n2,,,0\n3,y,1,\n3,,,\n"
    assert ends(read(text)) == ["COMPLETED", "COMPLETED", "UNRECORDED"]
    assert read(text).task(0).cohorts.target.reward.tolist() == [1, 0, 0]


def test_a_wanted_event():
    table = trial(0, 1000)
    table = table.assign(
        recovered=True, days=np.exp(table.pop("reward") - (table["action"] == "drug"))
    )
    keys = {"columns": {"event": "recovered", "event_time": "days"}, "follow_up": 1}
    result, treated = judged(logs_of(table, **keys)), table.query("action == 'drug'")
    assert result.scores["value"] == pytest.approx(np.mean(treated["days"] <= 1), abs=0.02)
    assert "for 1,000 patients, which choice of drug or wait" in result.report["question"]
    assert "highest share with the event (recovered) by time 1" in result.report["question"]
    sooner = judged(logs_of(table, goal="high", survival="time", **keys)).scores
    assert sooner["value"] == pytest.approx(treated["days"].clip(upper=1).mean(), abs=0.02)
    assert sooner["gain"] == pytest.approx(sooner["practice_value"] - sooner["value"])


@pytest.mark.parametrize("exported", ["low", None])
def test_a_summary_serves_either_goal(exported, tmp_path):
    table, path = visits([1], [2], [4], [4]), tmp_path / "s.npz"
    Logs(source=table, ending="terminal", goal=exported).export_source(path, 1)
    for goal, total in (("low", -11), ("high", 11)):
        env = Logs(source=path, target=visits([1], [3]), ending="terminal", goal=goal)
        assert env.task(0).cohorts.source.reward_sum.sum() == total


def test_a_summary_of_several_decisions_serves_only_its_own_goal(tmp_path):
    table, path = visits([1, 2], [0, 4], [3, 1]), tmp_path / "s.npz"
    Logs(source=table, ending="terminal", goal="low").export_source(path, 1)
    keys = {"source": path, "target": visits([1, 1], [0, 3]), "ending": "terminal"}
    assert Logs(**keys, goal="low").task(0).cohorts.source.reward_sum.sum() == -11
    with pytest.raises(InputError, match="under the opposite goal"):
        Logs(**keys).task(0)


def test_stacked_endpoints_are_named_and_where_chooses(read):
    text = "id,s,a,PARAMCD,t1,d\n1,x,0,OS,9,0\n1,x,0,PFS,2,1\n2,y,1,OS,4,1\n2,y,1,PFS,4,1\n"
    keys = {"columns": {"event": "d", "event_time": "t1"}, "follow_up": 5, "goal": "low"}
    for name in ("PARAMCD", "kind"):
        with pytest.raises(InputError, match=f"env.where={{{name}:OS}}"):
            ends(read(text.replace("PARAMCD", name), **keys))
    assert ends(read(text, where={"PARAMCD": "OS"}, **keys)) == ["COMPLETED", "EVENT"]
    with pytest.raises(InputError, match=r"has PARAMCD DFS\. It has OS, PFS"):
        ends(read(text, where={"PARAMCD": "DFS"}, **keys))


def test_dates_of_entry_need_no_id(read):
    text = "s,a,entry,last,d\nx,0,2021-03-01,2021-03-09,1\ny,1,2020-01-01,2021-01-01,0\n"
    columns = {"event": "d", "event_time": "last", "time": "entry"}
    assert ends(read(text, columns=columns, follow_up=30, goal="low")) == ["EVENT", "COMPLETED"]


@pytest.mark.parametrize("count", ["1.5", "-1", "", "many"])
def test_a_count_is_a_whole_number(read, count):
    with pytest.raises(InputError, match=r"row 3.*not a number of patients"):
        read(f"s,a,r,n\nx,0,1,2\nx,1,0,{count}\n", columns={"count": "n"}).describe()


def test_a_meds_root_with_dated_deaths_and_texts(tmp_path):
    rows = [
        (1, "2150-03-01 07:00", "lactate", 2.0, None),
        (1, "2150-03-01 08:00", "ADMISSION", None, None),
        (1, "2150-03-01 08:00", "abx", 1.0, None),
        (1, "2150-03-01 15:00", "note", None, None),
        (1, "2150-03-01 00:00", "MEDS_DEATH", None, None),
        (2, "2150-03-02 07:00", "lactate", None, ">20"),
        (2, "2150-03-02 08:00", "ADMISSION", None, None),
        (2, "2150-03-09 08:00", "note", None, None),
    ]
    table = pd.DataFrame(
        rows, columns=["subject_id", "time", "code", "numeric_value", "text_value"]
    )
    for folder, part in (("data/train", table), ("metadata", table[["code"]])):
        (tmp_path / folder).mkdir(parents=True)
        part.to_parquet(tmp_path / folder / "0.parquet")
    keys = {"target": tmp_path, "window": "1d", "follow_up": "1d", "start": "ADMISSION"}
    keys["columns"] = {"state": "lactate", "action": "abx", "event": "MEDS_DEATH"}
    with pytest.raises(InputError, match="text among its numbers: >20"):
        Logs(**keys).describe()
    told = Logs(**keys, relabel={"lactate": {">20": 20}})
    assert told.task(0).cohorts.target.follow_up.stop == pytest.approx([7 / 24, 1])
    assert "missing: " not in told.describe()


def test_minari_s_last_rows_are_final_states(tmp_path):
    for episode, states in enumerate([[0, 1, 9], [0, 9]]):
        (tmp_path / str(episode)).mkdir()
        is_last = np.arange(len(states)) == len(states) - 2
        table = pd.DataFrame({"observations": states, "actions": 0, "rewards": 1.0 * is_last})
        table.assign(terminations=is_last, truncations=False).to_parquet(
            tmp_path / f"{episode}/part-0.parquet"
        )
    assert "2 episodes, 3 actions, mean return 1," in Logs(target=tmp_path).describe()


def test_one_extra_visit_does_not_make_the_others_short():
    rewards = [[1, 2, who] for who in range(20)] + [[1, 2, 3, 4], [2, 1]]
    assert ends(Logs(target=visits(*rewards, time="visit"))) == ["COMPLETED"] * 21 + ["CUT"]


def test_a_missed_follow_up_after_a_baseline_score(read):
    assert ends(read("id,s,a,r\n1,x,0,5\n1,,,4\n2,y,1,6\n2,,,6\n3,y,1,5\n"))[2] == "CUT"


def test_a_record_that_stops_within_a_window_is_lost():
    rows = [
        (who, day, "pain", 3 + who)
        for who, last in enumerate([27, 27, 27, 6])
        for day in range(6, last + 1, 7)
    ]
    rows += [(who, None, code, who % 2) for who in range(4) for code in ("sex", "arm")]
    table = pd.DataFrame(rows, columns=["id", "time", "code", "value"])
    columns = {"state": "sex", "action": "arm", "reward": "pain"}
    assert ends(Logs(target=table, columns=columns, window=28, follow_up=28, goal="low"))[2:] == [
        "COMPLETED",
        "LOST",
    ]


def test_a_survivor_of_a_hospital_stay_may_have_gone_home(read):
    text, columns = (
        "s,a,hospital_death,los\nx,0,1,2\nx,1,0,3\nx,1,0,9\n",
        {"event": "hospital_death", "event_time": "los"},
    )
    assert (
        "{hospital_death:{0:free}}"
        in read(text, columns=columns, goal="low", follow_up=7).describe()
    )
    told = read(
        text, columns=columns, goal="low", follow_up=7, relabel={"hospital_death": {0: "free"}}
    )
    assert ends(told) == ["EVENT", "FREE", "COMPLETED"]


def test_a_wide_table_with_one_arm(read):
    rows = "".join(f"x,{who % 2},1,{who},2\n" for who in range(60))
    env = read(
        f"s,arm,y1,y2,y3\n{rows}x,1,1,,\n",
        columns={"state": "s", "action": "arm", "reward": "y*"},
        goal="high",
    )
    assert ends(env)[-2:] == ["COMPLETED", "LOST"]
    assert env.task(0).cohorts.target.reward[:3].tolist() == [3, 4, 5]


def test_a_final_state_may_hold_the_last_reward():
    rows = []
    for patient in range(12):
        rows += [(patient, 0, "ill", patient % 2, 1), (patient, 1, "ill", 0, None)]
        rows += [(patient, 2, "end", None, patient % 3 if patient else None)]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "action", "reward"])
    log = Logs(target=table, reward_per="step").task(0).cohorts.target
    assert log.follow_up.lost.tolist() == [True] + [False] * 11
    assert log.returns[1:].tolist() == [1 + patient % 3 for patient in range(1, 12)]


def test_counted_patients_are_twins_only_beyond_chance():
    rng = np.random.default_rng(0)

    def twins(source, target):
        columns = {"episode": False, "state": ["x"], "action": "arm", "count": "n"}
        return Logs(source=source, target=target, columns=columns).task(0).cohorts.twins

    each = pd.DataFrame({"x": rng.normal(size=400), "arm": rng.choice(["a", "b"], 400)})
    each = each.assign(reward=rng.normal(size=400), n=1)
    assert (twins(each, each[:200]) >= 0).sum() == 200
    cells = pd.MultiIndex.from_product([list("pqrstuvw"), ["a", "b"], [0, 1]])
    cells = cells.to_frame(False, ["x", "arm", "reward"])
    assert twins(*(cells.assign(n=rng.multinomial(300, [1 / 32] * 32)) for _ in range(2))) is None
