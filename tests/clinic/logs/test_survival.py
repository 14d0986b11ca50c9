"""Time to an event, on a row per patient, on visits, and on start and stop rows."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from support import SHARED_DATA

from cfpt import InputError, Logs
from cfpt.data import UNKNOWN

COLUMNS = {"event": "died", "event_time": "days"}
PATIENTS = "s,a,died,days\nx,0,1,4\nx,1,0,6\ny,0,1,10\ny,1,0,10\nx,1,1,12\ny,0,1,0\ny,0,0,0\n"
VISITS = """id,visit,day,s,a,died,days
1,1,0,x,0,1,7
1,2,3,y,1,1,7
1,3,7,y,1,1,7
2,1,0,x,1,0,15
2,2,6,x,0,0,15
2,3,12,y,0,0,15
3,1,0,y,0,0,2
"""
SPELLS = """id,tstart,days,s,a,died
1,0,3,x,0,0
1,3,7,y,1,1
1,7,9,y,1,0
2,100,106,x,1,0
2,106,112,x,0,0
2,112,115,y,0,0
3,0,2,y,0,0
"""


def target(env):
    return env.task(0).cohorts.target


def test_a_row_per_patient(read):
    env = read(PATIENTS, columns=COLUMNS, follow_up=10)
    log = target(env)
    assert log.reward.tolist() == [0, 0, 0, 1, 1, 0, 0]
    assert log.follow_up.event.tolist() == [True, False, True, False, False, True, False]
    assert log.follow_up.stop.tolist() == [4, 6, 10, 10, 10, 0, 0]
    assert np.flatnonzero(log.next_state == UNKNOWN).tolist() == [1, 6]
    assert not log.unused
    said = env.describe()
    assert "3 events, 2 censored, 2 reached 10" in said
    assert "mean return" not in said


def dated(text):
    table = pd.read_csv(io.StringIO(text))
    for name in ("day", "days"):
        table[name] = pd.Timestamp("2024-01-20") + pd.to_timedelta(table[name] + table.id, "D")
    return table.to_csv(index=False)


@pytest.mark.parametrize("text", [VISITS, SPELLS, dated(VISITS)], ids=["visits", "spells", "dates"])
def test_visits_stop_at_the_event_and_at_follow_up(read, text):
    env = read(text, columns=COLUMNS, follow_up=10, survival="time")
    log = target(env)
    assert log.bounds.tolist() == [0, 2, 4, 5]
    assert log.reward.tolist() == [3, 4, 6, 4, 2]
    assert log.follow_up.start.tolist() == [0, 3, 0, 6, 0]
    assert log.follow_up.event.tolist() == [True, False, False]
    assert "1 events, 1 censored, 1 reached" in env.describe()
    assert "1 visits at or after the event or censoring, 1 visits at or after env" in env.describe()
    assert target(read(text, columns=COLUMNS, follow_up=10)).reward.tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize("later", ["b", ""])
def test_a_treatment_that_never_changes_is_one_decision(read, later):
    text = f"id,day,hr,sex,a,died,days\n1,0,60,f,b,0,9\n1,2,,f,{later},0,9\n1,5,80,f,{later},0,9\n"
    columns = COLUMNS | {"state": ["hr", "sex"], "continuous": "hr"}
    env = read(text + "2,0,70,m,c,1,4\n", columns=columns, follow_up=8)
    log = target(env)
    assert log.readings.tolist() == [[60, 0], [70, 1]]
    assert log.follow_up.step.tolist() == [0, 0, 0, 1]
    assert log.follow_up.stop.tolist() == [2, 5, 8, 4]
    assert log.follow_up.recorded.tolist() == [[60], [60], [80], [70]]
    assert "it is one decision" in env.describe()


@pytest.mark.parametrize(
    ("name", "codes"), [("status", "0 1 2"), ("status", "1 1 2"), ("CNSR", "1 1 0")]
)
def test_codes_are_asked_about(read, name, codes):
    rows = [f"x,0,{code},{5 - i}" for i, code in enumerate(codes.split())]
    text, columns = "\n".join([f"s,a,{name},days", *rows]), COLUMNS | {"event": name}
    with pytest.raises(InputError, match=f"env.relabel={{{name}:{{CODE:event"):
        target(read(text, columns=columns, follow_up=5))
    told = read(
        text, columns=columns, follow_up=5, goal="low", relabel={name: {codes[-1]: "event"}}
    )
    assert target(told).follow_up.event.tolist() == [False, False, True]


def test_cens_is_read_as_the_event_and_says_so(read):
    env = read(
        PATIENTS.replace("died", "cens"),
        columns=COLUMNS | {"event": "cens"},
        follow_up=10,
        goal="low",
    )
    assert "cens 1 is the event" in env.describe()
    assert "3 events" in env.describe()


@pytest.mark.parametrize("follow_up", [None, 5000])
def test_a_suggested_follow_up_works(follow_up):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"s": 0, "a": 0, "died": rng.integers(2, size=200)})
    table["days"] = rng.exponential(300, 200)
    with pytest.raises(InputError, match="follow_up=") as refusal:
        target(Logs(target=table, columns=COLUMNS, follow_up=follow_up))
    suggested = re.search(r"follow_up=(\d+)", str(refusal.value))[1]
    assert 50 <= target(Logs(target=table, columns=COLUMNS, follow_up=suggested)).reward.sum() < 60


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (VISITS.replace("id,", "who,"), {}, "patients have several rows"),
        (VISITS.replace("id,visit,day", "who,b,c"), {}, "column who suggests"),
        (VISITS.replace(",day,", ",b,"), {}, "visit seems to count visits"),
        (VISITS.replace("visit,day", "b,c"), {}, "when each row's decision was made"),
        (SPELLS.replace("1,0,3", "1,0,4"), {}, "row 2.*after the start of the patient's next"),
        (PATIENTS.replace("0,6", "0,"), {}, "row 3.*time when last seen"),
        (PATIENTS.replace("0,6", ",6"), {}, "row 3.*whether the patient had the event"),
        (PATIENTS.replace("0,6", "0,-6"), {}, "row 3.*before the patient's first decision"),
        (VISITS + "Total,,28,x,3,1,68", {}, "row 9.*'Total' seems to sum up"),
        (PATIENTS, {"follow_up": "10d"}, "plain numbers"),
        (PATIENTS, {"follow_up": "soon"}, "follow_up=soon is not allowed"),
        (PATIENTS, {"columns": {"event": "died"}}, "event_time is not set"),
        (PATIENTS, {"columns": COLUMNS | {"reward": "s"}}, "Leave out env.columns.reward"),
    ],
)
def test_what_is_unclear_is_refused(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        target(read(text, **{"columns": COLUMNS, "follow_up": 10} | settings))


@pytest.mark.parametrize(
    ("name", "columns", "event", "until", "published"),
    [
        ("actg175.csv", {"action": "arms", "event": "cens", "event_time": "days"}, 1, 1000, 0.742),
        (
            "pbcseq.csv",
            {"action": "trt", "event": "status", "event_time": "futime"},
            2,
            1826,
            0.712,
        ),
    ],
)
def test_real_trials_give_their_kaplan_meier_estimates(name, columns, event, until, published):
    if not (path := SHARED_DATA / name).exists():
        pytest.skip("needs the shared data")
    relabel = {columns["event"]: {event: "event"}}
    env = Logs(
        target=path,
        columns=columns | {"state": "age"},
        relabel=relabel,
        follow_up=until,
        goal="low",
    )
    spells = target(env).follow_up
    end = spells.stop[np.diff(spells.step, append=-1) != 0]
    times, events = np.unique(end[spells.event], return_counts=True)
    survival = np.prod(1 - events / (end >= times[:, None]).sum(axis=1))
    assert survival == pytest.approx(published, abs=0.001)
