"""Layouts that could be misread in silence give the right episodes, or a question."""

import io

import numpy as np
import pandas as pd
import pytest

from cfpt import InputError, Logs


def log(header, *episodes):
    """Each episode is its rows, parted by spaces, and is numbered by its place."""
    rows = (f"{i},{row}" for i, episode in enumerate(episodes) for row in episode.split())
    return "\n".join([f"id,{header}", *rows])


def ends(env):
    cohorts = env.task(0).cohorts
    last = cohorts.target.next_state[cohorts.target.last_steps]
    return np.append(cohorts.space.terminal, False)[last].tolist()


def returns(env):
    return env.task(0).cohorts.target.returns.tolist()


def refused(env, message):
    with pytest.raises(InputError, match=message):
        env.describe()


@pytest.mark.parametrize("before", ["", "ill,wait,0,ill "])
def test_a_final_state_worth_nothing_is_an_end(read, before):
    last = ["ill,safe,0,moved"] * 6 + ["ill,risky,-1,dead", "ill,risky,1,home"]
    assert all(ends(read(log("s,a,r,sp", *(before + row for row in last)))))


def test_a_goal_without_a_bonus_is_an_end(read):
    waiting = "a,wait,-1 a,wait,-1 a,wait,-1 a,,"
    assert ends(read(log("s,a,r", waiting, "a,go,-1 b,go,0 a,,"))) == [False, True]
    alike = log("s,a,r", *[waiting, "a,go,-1 b,go,-1 a,,"] * 6)
    refused(read(alike), "6 episodes stop early after this state and action.* env.ending=early")
    assert ends(read(alike, ending="early")) == [False, True] * 6


def test_a_next_state_under_any_name_shows_cuts(read):
    episodes = ["a,x,0,b b,x,0,a a,x,0,b", "b,x,0,a a,x,0,b b,x,0,a a,x,0,b"] * 2
    env = read(log("state,a,r,then", *episodes))
    assert not any(ends(env))
    assert "then holds the next state (env.columns.next_state=false)" in env.describe()


@pytest.mark.parametrize(("terminal", "both"), [("done", False), ("terminated", True)])
def test_truncation_is_a_cut(read, terminal, both):
    text = log(f"s,a,r,{terminal},truncated", "a,x,1,1,0", "a,x,1,0,1", "a,x,1,1,1")
    assert ends(read(text)) == [True, False, both]


def test_a_flag_on_a_closing_row_counts_and_one_on_padding_does_not(read):
    assert ends(read(log("s,a,r,done", "a,x,1,0 ,,,1", "a,x,0,0 b,,,0"))) == [True, False]
    padded = log("s,a,r,done", "a,x,1,1 -1,-1,0,1 -1,-1,0,1", "a,x,0,0 -1,-1,0,1 -1,-1,0,1")
    assert ends(read(padded)) == [True, False]


def test_a_treatment_coded_minus_one(read):
    text = log("s,a,r", *["a,1,0 b,1,2", "a,1,0 b,-1,10"] * 10)
    refused(read(text), "row 5, column a: .* env.padding=false")
    assert returns(read(text, padding=False)) == [2, 10] * 10
    assert returns(read(log("s,a,r", *["a,1,2"] * 19, "a,-1,10")))[-1] == 10
    assert returns(read(log("s,a,r", "a,1,0 b,-1,10 c,,", "a,1,2 c,,"))) == [10, 2]


def test_a_stay_without_an_action_is_counted(read):
    env = read(log("s,a,r", "a,0,0 b,-1,100", "a,1,0 c,-1,-100", "b,-1,100"))
    assert returns(env) == [100, -100]
    assert "ignored: 1 episodes without an action" in env.describe()


def test_an_outcome_on_every_row_is_not_summed(read):
    text = log("s,a,r", "a,x,10 b,x,10", "a,x,30 b,x,30 b,x,30")
    refused(read(text), "repeated on every row.* env.reward_per=episode")
    assert returns(read(text, reward_per="episode")) == [10, 30]
    assert returns(read(text, reward_per="step")) == [20, 90]
    refused(read(log("s,a,r", "a,x,1 b,x,2"), reward_per="episode"), "not the episode's only")


def test_outcome_codes(read):
    event = log("s,a,r", "a,x,0 b,x,0 b,x,0", "a,x,0 b,x,1")
    assert returns(read(event, rewards={0: 1, 1: -1})) == [1, -1]
    assert returns(read(event, rewards={0: 1, 1: -1}, reward_per="step")) == [3, 0]
    refused(read(event, rewards={0: 1}), "row 6, column r: env.rewards has no entry for '1'")
    refused(read(log("s,a,r", "a,x,0 b,x,1 b,x,1"), rewards={0: 1, 1: -1}), "changes later")
    trial = read(log("s,a,r", "a,x,home", "a,y,lost", "a,y,"), rewards={"home": 2, "lost": None})
    assert trial.task(0).cohorts.target.follow_up.lost.tolist() == [False, True, True]
    assert "mean return 2," in trial.describe()


def test_the_order_of_steps(read):
    newest_first = ["3,c,x,1 2,b,x,0 1,a,x,0"] * 5
    assert all(ends(read(log("visit,s,a,r", *newest_first))))
    refused(read(log("besuch,s,a,r", *newest_first)), "newest first.* env.columns.time=besuch")
    refused(read(log("am,s,a,r", *["2024-02-01,b,x,1 2024-01-31,a,x,0"] * 10)), "newest first")
    refused(read(log("hour,s,a,r", "22,a,x,0 23,b,x,0 0,c,x,1")), "env.columns.time=false")
    assert "file order is used" in read(log("visit,s,a,r", "7,a,x,0 7,b,x,1")).describe()


def test_derived_episodes(read):
    derived = {"columns": {"episode": False}}
    assert returns(read("s,a,r,s'\n1,1,1,2\n2,2,2,3\n1,2,4,1\n1,1,8,2\n", **derived)) == [3, 12]
    enrolled = "date,s,a,r\n2020-01-05,a,x,1\n2020-01-09,a,y,2\n2020-01-02,b,x,3\n2020-01-01,b,x,4"
    refused(read(enrolled, **derived), "env.columns.time=false")
    assert returns(read(enrolled, columns={"episode": False, "time": False})) == [1, 2, 3, 4]


def test_a_wide_table_with_named_stages(read):
    text = "sex,rx_early,resp_late,rx_late,y_early,y_late\nF,1,no,-1,0.5,2\nM,-1,yes,,1,3\n"
    columns = {"state": ["sex", "resp_*"], "action": "rx_*", "reward": "y_*"}
    cohorts = read(text, columns=columns, stages=["early", "late"], goal="high").task(0).cohorts
    space, steps = cohorts.space, cohorts.target
    assert [space.state_labels[s] for s in steps.state] == [
        "1|F|not recorded|not yet",
        "2|F|no|1",
        "1|M|not recorded|not yet",
    ]
    assert [space.action_labels[a] for a in steps.action] == ["1", "-1", "-1"]
    assert steps.reward.tolist() == [0.5, 2, 4]


def test_labels_that_differ_in_nothing_but_case_are_asked_about(read):
    text = log("s,a,r,next_s", "Low,x,0,Low Low,x,1,high", "low,x,1,high")
    refused(read(text), "such as Low and low, differ only in how they are spelt")
    assert "s has no LOW" in read(text.replace("Low", "low"), relabel={"s": {"LOW": 1}}).describe()
    merged = read(text, relabel={"s": {"Low": "low"}})
    assert merged.task(0).cohorts.space.state_labels == ("low", "high")


def test_sites(read):
    text = "site,id,s,a,r\nA,1,a,x,1\nB,1,a,x,2\nC,1,a,x,3\n,2,a,x,4\n"
    table = pd.read_csv(io.StringIO(text))
    rest = Logs(target={"path": table, "site": "A"})
    assert rest.task(0).cohorts.source.ids == ("B|1", "C|1")
    assert "1 rows with no site, 2 rows of other sites" in rest.describe()
    listed = read(text, file={"site": "A"}, source={"site": ["C"]}).task(0).cohorts
    assert (listed.source.returns.tolist(), listed.target.returns.tolist()) == ([3], [1])
    assert not read(text, file={"site": "A"}, source={"site": False}).task(0).cohorts.has_source
    refused(read(text, file={"site": "D"}), "no site D. Column site has A, B, C")
    refused(read(text, columns={"site": "site"}), "env.target.site is not set")


def treated(chances, seed):
    rng = np.random.default_rng(seed)
    state = rng.integers(len(chances), size=2000)
    chance = np.array(chances)[state]
    action = (rng.random(2000) < chance).astype(int)
    table = pd.DataFrame({"id": range(2000), "s": state, "a": action, "r": 1})
    return table, chance, np.where(action, chance, 1 - chance)


@pytest.mark.parametrize("chances", [(0.1, 0.9), (0.9,), (0.3,), (0.35, 0.65)])
def test_the_probability_of_treatment_is_not_the_logged_actions(chances):
    table, of_treatment, of_logged = treated(chances, 0)
    refused(Logs(target=table.assign(propensity=of_treatment)), "contradict.* env.propensity_of=1")
    for env in (
        Logs(target=table.assign(propensity=of_treatment), propensity_of=1),
        Logs(target=table.assign(propensity=of_logged)),
    ):
        np.testing.assert_allclose(env.task(0).cohorts.target.propensity, of_logged)


def test_unused_columns_become_a_few_levels():
    rng, size = np.random.default_rng(0), 800
    lactate = np.where(np.arange(size) < 80, np.nan, rng.lognormal(size=size))
    table = pd.DataFrame({"id": range(size), "s": 0, "a": 0, "r": 1, "lactate": lactate}).assign(
        ward=[f"w{i}" for i in rng.integers(30, size=size)],
        rare=np.arange(size) == 5,
        unit="mmol",
        note=[f"seen at {x}" for x in rng.random(size)],
        mrn_id=rng.permutation(size),
        row=np.arange(size),
        later=rng.integers(2, size=size),
    )
    env = Logs(target=table.iloc[::-1].assign(row=np.arange(size)), columns={"ignore": "later"})
    unused = env.task(0).cohorts.target.unused
    assert list(unused) == ["lactate", "ward", "rare"]
    assert np.bincount(unused["lactate"]).tolist() == [90] * 8 + [80]
    assert (np.diff(unused["lactate"][np.argsort(lactate)]) >= 0).all()
    assert unused["ward"].max() == 20
    assert np.flatnonzero(unused["rare"] != unused["rare"][0]).tolist() == [5]
    assert "not used: lactate, ward, rare, unit, note, mrn_id, row\n" in env.describe()


@pytest.mark.parametrize(
    ("text", "episode"),
    [
        (
            "eps_id,t,obs,new_obs,actions,rewards,dones\n7,0,1,2,0,0,0\n7,1,2,3,1,5,1\n8,0,1,2,0,0,0",
            None,
        ),
        (
            "traj,step,o:hr,o:bp,a:action,r:reward\n1,0,1,1,0,0\n1,1,2,1,1,5\n2,0,1,1,0,0\n2,1,2,2,,",
            None,
        ),
        ("observations,actions,rewards,terminals,timeouts\n1,0,0,0,0\n2,1,5,1,0\n1,0,0,0,1", False),
        (
            "obs_0,obs_1,action,reward,terminals,episode_terminals\n1,1,0,0,0,0\n2,1,1,5,1,1\n1,1,0,0,0,1",
            False,
        ),
    ],
    ids=["RLlib", "AI Clinician", "D4RL", "d3rlpy"],
)
def test_other_libraries_names(read, text, episode):
    env = read(text, columns={"episode": episode})
    assert (returns(env), ends(env)) == ([5, 0], [True, False])


def test_rows_that_hold_the_action_before_them(read):
    text = log("s,a,r", "a,, b,x,0 home,y,1", "b,, dead,x,-1")
    refused(read(text), "env.action_row=next")
    assert returns(read(text, action_row="next")) == [1, -1]
