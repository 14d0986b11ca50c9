"""Files as people save them give the clean file's episodes, or a message that says what to fix."""

import io

import numpy as np
import pandas as pd
import pytest
from support import reference_file

import cfpt
from cfpt.clinic.env.example import as_frame
from cfpt.data import limits

CLEAN = """\
patient,step,hr,bp,action,reward,terminal
1,0,1,élevé,3,0,0
1,1,2,bas,0,-0.5,0
1,2,1,bas,3,10.25,1
2,0,2,bas,0,0,0
2,1,1,élevé,3,-20,1
10,0,1,bas,0,0.5,0
10,1,2,bas,3,0,0
"""
WEIGHTS = cfpt.Weights(w=0.8, eta=0.7, lam=0.3)
FEATURES = {"columns": {"state": ["hr", "bp"]}}


def table(text=CLEAN):
    return pd.read_csv(io.StringIO(text))


def steps(env):
    cohorts = env.task(0).cohorts
    states, log = (*cohorts.space.state_labels, "?"), cohorts.target
    return [
        (log.ids[e], states[s], cohorts.space.action_labels[a], r, states[n])
        for e, s, a, r, n in zip(
            log.episode, log.state, log.action, log.reward, log.next_state, strict=True
        )
    ]


EXPECTED = [
    ("1", "1|élevé", "3", 0, "2|bas"),
    ("1", "2|bas", "0", -0.5, "1|bas"),
    ("1", "1|bas", "3", 10.25, "end, reward 10.25"),
    ("2", "2|bas", "0", 0, "1|élevé"),
    ("2", "1|élevé", "3", -20, "end, reward -20"),
    ("10", "1|bas", "0", 0.5, "2|bas"),
    ("10", "2|bas", "3", 0, "?"),
]


def dated(form):
    frame = table()
    days = pd.Timestamp("2024-01-30") + pd.to_timedelta(frame["step"], "D")
    return (
        frame.assign(step=days.dt.strftime(form)).sample(frac=1, random_state=0).to_csv(index=False)
    )


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "padded with zeros": CLEAN.encode() + bytes(500),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "header case": CLEAN.replace("patient,step,hr", " Patient ,STEP, HR"),
    "title and empty rows": "Ward 7, export\n\n" + CLEAN.replace("\n2,0", "\n,,,,,,\n\n2,0") + "\n",
    "index column": table().to_csv(),
    "3.0 for 3": table()
    .astype(dict.fromkeys(["patient", "hr", "action", "terminal"], float))
    .to_csv(index=False),
    "flags as words": table().astype({"terminal": bool}).to_csv(index=False),
    "shuffled": table().sample(frac=1, random_state=0).to_csv(index=False),
    "iso dates": dated("%Y-%m-%d"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%Y"),
    "parquet": lambda path: table().to_parquet(path),
    "xlsx": lambda path: table().to_excel(path, startrow=2, engine="openpyxl"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_forms(read, name):
    assert (
        steps(read(VARIANTS[name], "log.xlsx" if name == "xlsx" else "log", **FEATURES)) == EXPECTED
    )


def test_dataframes():
    indexed = table().set_index(["patient", "step"]).astype({"bp": "category"})
    assert steps(cfpt.Logs(source=table(), target=indexed, **FEATURES)) == EXPECTED


def test_what_was_understood():
    env = cfpt.Logs(source=table(), target=table(), **FEATURES)
    for phrase in (
        "3 episodes, 7 actions",
        "1 good ends, 1 bad ends, 1 cut off",
        "100.0% of target steps",
        "reward -20",
    ):
        assert phrase in env.describe()


HEADER = "episode,state,action,reward\n"
ENDED = [("1", "a", "x", 0, "b"), ("1", "b", "y", -1, "dead"), ("2", "a", "y", 1, "home")]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "1,a,x,0\n1,b,y,-1\n1,dead,,\n2,a,y,1\n2,home,,0\n",
        HEADER + "1,a,x,0\n1,b,y,0\n1,dead,,-1\n2,a,y,0\n2,home,NA,1\n",
        HEADER + "1,a,x,0\n1,b,y,-1\n1,dead,-1,0\n2,a,y,1\n2,home,-1,0\n2,-1,-1,0\n",
        HEADER + "1,a,x,0\n1,b,y,-1\n1,dead,-1,0\n2,a,y,1\n2,home,-1,0\n2,-1,-1,-1\n",
        "episode,state,action,reward,next_state\n1,a,x,0,b\n1,b,y,-1,dead\n2,a,y,1,home\n",
    ],
)
def test_ways_to_log_an_ending(read, text):
    env = read(text)
    space = env.task(0).cohorts.space
    assert steps(env) == ENDED
    assert np.array(space.state_labels)[space.terminal].tolist() == ["dead", "home"]


def test_a_cut_is_not_an_ending(read):
    env = read(HEADER + "1,a,x,0\n1,b,x,1\n2,a,x,-1\n3,a,x,0\n4,a,x,0\n4,rare,,\n")
    assert [step[-1] for step in steps(env)] == [
        "b",
        "end, reward 1",
        "end, reward -1",
        "?",
        "rare",
    ]
    assert "2 cut off" in env.describe()


def test_an_assumed_ending_is_announced_and_can_be_overruled(read):
    text = HEADER + "1,a,x,0\n1,b,x,1\n2,a,x,0\n"
    assert steps(read(text))[-1][-1] == "end, reward 0"
    assert "nothing shows whether 1 episodes ended" in read(text).describe()
    assert steps(read(text, ending="rewarded"))[-1][-1] == "?"


def test_minus_one_can_be_an_ordinary_action(read):
    assert [
        step[2] for step in steps(read(HEADER + "1,a,-1,0\n1,b,1,1\n2,a,1,0\n2,b,-1,-1\n3,a,1,1\n"))
    ] == ["-1", "1", "1", "-1", "1"]


def test_no_data_is_never_better_than_the_worst_stay(read):
    text = "episode,state,action,reward,done\n1,a,x,-2,0\n1,b,x,-2,0\n1,a,x,1,1\n"
    assert read(text).task(0).cohorts.space.worst_reward == -3


def test_both_files_share_one_vocabulary():
    source, target = table(HEADER + "1,b,y,1\n2,c,z,-1\n"), table(HEADER + "1,a,x,-1\n2,b,y,1\n")
    cohorts = cfpt.Logs(source=source, target=target).task(0).cohorts
    assert (cohorts.source.state.tolist(), cohorts.target.state.tolist()) == ([1, 2], [0, 1])
    assert (cohorts.source.action.tolist(), cohorts.target.action.tolist()) == ([1, 2], [0, 1])


REFUSALS = [
    (CLEAN.replace("-0.5", ""), FEATURES, "row 3, column reward: the reward is missing. Write 0"),
    (CLEAN.replace("-0.5", "inf"), FEATURES, "row 3, column reward: 'inf' is not a finite number"),
    (CLEAN.replace("-0.5", "-0,5"), FEATURES, "row 3 has 8 cells and the header has 7"),
    (
        CLEAN.replace("1,2,1,bas", "1,1,1,bas"),
        FEATURES,
        "row 4, column step: .* in row 3. Delete one",
    ),
    (
        CLEAN.replace("bas,0,-0.5", "bas,,-0.5"),
        FEATURES,
        "row 3, column action: .* the episode goes on",
    ),
    (CLEAN.replace("-0.5,0", "-0.5,1"), FEATURES, "row 3, column terminal: .* more actions follow"),
    (
        CLEAN.replace("-0.5,0", "-0.5,maybe"),
        FEATURES,
        "row 3, column terminal: 'maybe' is not a flag",
    ),
    (CLEAN.replace("\n2,1,", "\n,1,"), FEATURES, "row 6, column patient: the episode is missing"),
    (CLEAN, {}, "no column is obviously the state. Name it with env.columns.state"),
    (CLEAN, {"columns": {"state": "hrr"}}, "no column hrr .* Did you mean hr"),
    (CLEAN.replace("bp", "HR "), {"columns": {"state": "Hr"}}, "2 columns called Hr"),
    (
        CLEAN.replace("élevé", "высокое").encode("cp1251"),
        FEATURES,
        "not text in UTF-8.* set env.target.encoding",
    ),
    (CLEAN.encode().replace(b"bas", b"b\xe2s", 1), FEATURES, "not text in UTF-8"),
    (HEADER + "1,a,x,0\n2,a,x,1\n1,b,x,1\n", {}, "row 4, column episode: .* name a time column"),
    (HEADER + '1,a,x,"1,250"\n', {}, "row 2, column reward: .* decimal or a thousands mark"),
    (HEADER + "1,a,x,1\n1,home,,1\n", {}, "row 3, column reward: .* env.final_reward=ignore"),
    (
        HEADER + "1,a,x,0\n1,b,,0\n1,b,,5\n",
        {},
        "row 4, column reward: a padding row has the reward",
    ),
    (HEADER + "1,1.1,x,0\n1,1.10,x,1\n", {}, "row 3, column state: .* may or may not be the same"),
    (
        "id,date,s,a,r\n1,01/02/2024,a,x,0\n1,02/01/2024,b,x,1\n",
        {},
        "column date: .* env.target.dayfirst",
    ),
    (
        "id,s,a,r,next_state\n1,a,x,0,c\n1,b,x,1,d\n",
        {},
        "row 2, column next_state: .* missing step",
    ),
    ("id,s,a,r,propensity\n1,a,x,1,0\n", {}, "row 2, column propensity: '0' is not a probability"),
    (HEADER, {}, "has a header but no rows"),
    ("", {}, "is empty"),
    (b"PK\x03\x04 broken", {}, "not a readable workbook"),
    (b"PAR1 broken", {}, "damaged Parquet"),
]


@pytest.mark.parametrize(
    ("content", "settings", "message"), REFUSALS, ids=[case[2] for case in REFUSALS]
)
def test_refusals(read, content, settings, message):
    with pytest.raises(cfpt.InputError, match=f"log.csv.*{message}"):
        read(content, **settings).describe()


def test_options_settle_what_is_ambiguous(read):
    assert steps(read(HEADER + '1,a,x,"1,250"\n', file={"decimal": ","}))[0][3] == 1.25
    dates = "id,date,s,a,r\n1,01/02/2024,a,x,0\n1,02/01/2024,b,x,1\n"
    assert steps(read(dates, file={"dayfirst": True}))[0][1] == "b"
    assert steps(read(HEADER + "1,a,x,1\n1,home,,1\n", final_reward="ignore"))[0][3] == 1


@pytest.mark.parametrize("what", ["bytes", "states", "actions", "steps in one episode"])
def test_size_limits(read, monkeypatch, what):
    monkeypatch.setitem(limits.LIMITS, what, 1)
    with pytest.raises(cfpt.InputError, match=f"{what}, and the limit is 1"):
        read(CLEAN, **FEATURES).describe()


@pytest.mark.parametrize("state", ["State_id", ["hr_state", "sysbp_state", "glucose_state"]])
def test_a_third_partys_padded_log(state):
    path = reference_file("sepsis_200.csv")
    columns = {
        "episode": "Trajectory",
        "state": state,
        "action": "Action_taken",
        "reward": "Reward",
    }
    understood = cfpt.Logs(source=path, target=path, columns=columns).describe()
    assert "200 episodes, 2,792 actions, mean return -0.015" in understood
    assert "47 good ends, 50 bad ends, 103 cut off" in understood


def test_a_simulated_log_comes_back_whole(sepsis):
    cohorts = sepsis.task(0).cohorts
    frame = as_frame(cohorts.target, cohorts.space).drop(columns="terminal")
    again = (
        cfpt.Logs(source=frame, target=frame, columns={"state": list(frame.columns[2:9])})
        .task(0)
        .cohorts
    )
    np.testing.assert_array_equal(again.target.reward, cohorts.target.reward)
    np.testing.assert_array_equal(
        again.space.terminal[again.target.next_state],
        cohorts.space.terminal[cohorts.target.next_state],
    )
    assert sorted(again.target.counts.count) == sorted(cohorts.target.counts.count)


def test_fitting_from_a_summary_equals_fitting_from_the_log(sepsis, tmp_path):
    cohorts = sepsis.task(0).cohorts
    source, target = (as_frame(log, cohorts.space) for log in (cohorts.source, cohorts.target))
    columns = {"state": list(source.columns[2:9])}
    cfpt.Logs(source=source, columns=columns).export_source(tmp_path / "source.npz", fewest=1)
    whole, shared = (
        cfpt.Logs(source=s, target=target, columns=columns)
        for s in (source, tmp_path / "source.npz")
    )
    # The verdict may differ, as only episodes can be held out or show hidden classes.
    for method in (cfpt.methods.CFPT(cfpi={"rounds": 2}), cfpt.methods.named("pooled")):
        first, second = (method.fit(e.task(0).cohorts, WEIGHTS).policy for e in (whole, shared))
        np.testing.assert_equal(first.arrays(), second.arrays())
    with np.load(tmp_path / "source.npz", allow_pickle=False) as stored:
        assert len(stored["count"]) == len(cohorts.source.counts.count) < len(source) / 3
    with pytest.raises(cfpt.InputError, match="needs the source's episodes"):
        cfpt.fit(shared, "latent")
