"""Clusters, and what a wide table's state remembers."""

import pandas as pd
import pytest

from cfpt import InputError, Logs

CLINICS = "id,clinic,s,a,r\n1,north,a,x,0\n1,,b,x,1\n2,east,a,y,0\n3,north,a,y,1\n"
TRIAL = "sex,A1,O2,A2,Y\nf,app,same,coach,1\nm,call,better,app,2\n"


def states(env):
    cohorts = env.task(0).cohorts
    return [cohorts.space.state_labels[state] for state in cohorts.target.state]


@pytest.mark.parametrize("state", ["s", ["s", "clinic"]])
def test_each_episode_has_its_cluster(read, state):
    env = read(CLINICS, columns={"cluster": "clinic", "state": state})
    assert env.task(0).cohorts.target.cluster.tolist() == [1, 0, 1]
    assert "2 clusters" in env.describe()


def test_a_cluster_is_never_guessed(read):
    assert read(CLINICS.replace("clinic", "cluster")).task(0).cohorts.target.cluster is None


def test_an_episode_has_exactly_one_cluster(read):
    columns = {"cluster": "clinic"}
    twice, never = CLINICS.replace("1,,", "1,east,"), CLINICS.replace("east", "")
    with pytest.raises(InputError, match=r"another cluster.*episode=\[clinic,id\]"):
        read(twice, columns=columns).task(0)
    apart = read(twice, columns=columns | {"episode": ["clinic", "id"]})
    assert apart.task(0).cohorts.target.cluster.tolist() == [0, 0, 1, 1]
    with pytest.raises(InputError, match=r"row 4.*no cluster"):
        read(never, columns=columns).task(0)


def test_clusters_may_be_the_sites_and_a_source_needs_none():
    table = pd.DataFrame({"id": range(4), "site": list("ABCA"), "s": 0, "a": 0, "r": range(4)})
    columns = {"cluster": "site", "site": "site"}
    env = Logs(
        source=table.drop(columns="site"),
        target={"path": table, "site": ["A", "B"]},
        columns=columns,
    )
    cohorts = env.task(0).cohorts
    assert cohorts.target.cluster.tolist() == [0, 1, 0]
    assert cohorts.source.cluster is None


@pytest.mark.parametrize("named", [[], ["A1"], ["a1"], ["A*"]])
def test_a_stage_knows_the_earlier_actions_only(read, named):
    columns = {"state": ["sex", *named], "action": "A*", "reward": "Y"}
    env = read(TRIAL, columns=columns, goal="high", relabel={"A*": {"call": "phone"}})
    assert states(env) == ["1|f|not yet", "2|f|app", "1|m|not yet", "2|m|phone"]


def test_the_last_action_is_no_state(read):
    with pytest.raises(InputError, match="A2 is not known before any decision"):
        read(
            TRIAL, columns={"state": ["sex", "A2"], "action": "A*", "reward": "Y"}, goal="high"
        ).task(0)


def test_many_stages_remember_the_last_action_and_those_named(read):
    text = "A1,A2,A3,A4,A5,Y\na,b,c,d,e,1\n"
    assert states(
        read(text, columns={"state": "A2", "action": "A*", "reward": "Y"}, goal="high")
    ) == [
        "1|not yet|not yet",
        "2|a|not yet",
        "3|b|b",
        "4|c|b",
        "5|d|b",
    ]


def test_a_source_with_fewer_stages_still_joins(read, tmp_path):
    (tmp_path / "source.csv").write_text("sex,A1,Y\nf,app,1\nm,call,0\n")
    columns = {"state": "sex", "action": "A*", "reward": "Y"}
    env = read(TRIAL, columns=columns, goal="high", source=tmp_path / "source.csv")
    assert states(env) == ["1|f", "2|f", "1|m", "2|m"]
    assert "the other log's state has no A1" in env.describe()


def test_a_later_stages_column_is_not_taken_for_a_baseline_in_silence(read):
    def said(name):
        return read(
            TRIAL, columns={"state": name, "action": "A*", "reward": "Y"}, goal="high"
        ).describe()

    with pytest.raises(
        InputError, match=r"recorded only at stage 2. If so, write O\* in its place"
    ):
        said("O2")
    assert "state=stage+O*" in said("O*")
