"""What could be misread is read as a clean file would be, or refused with a key that works."""

import numpy as np
import pandas as pd
import pytest
from support import cohorts_of, judged, trial

from cfpt import InputError, Logs
from cfpt.clinic.logs.features.wild import believable


def with_outcome(name, values):
    table = trial(0, len(values)).drop(columns="reward")
    return table.assign(**{name: values}), {"reward": name}


@pytest.mark.parametrize(
    ("name", "values", "sign"),
    [("Died", [0, 1], -1), ("cured", [0, 1], 1), ("COST", [5, 70], -1), ("R", [-1, 2], 1)],
)
def test_a_plain_name_settles_the_goal(name, values, sign):
    table, columns = with_outcome(name, values * 5)
    assert cohorts_of(table, columns=columns).target.reward[:2].tolist() == [
        sign * v for v in values
    ]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mace", [0, 1]),
        ("score", [3, 9]),
        ("not_dead", [0, 1]),
        ("died", [1, 2]),
        ("death", [0, -1]),
    ],
)
def test_any_other_outcome_needs_a_goal(name, values):
    table, columns = with_outcome(name, values * 5)
    with pytest.raises(InputError, match=f"more {name} is better or worse. Set env.goal"):
        cohorts_of(table, columns=columns)
    assert cohorts_of(table, columns=columns, goal="low").target.reward[1] == -values[1]


def test_an_event_is_named_by_the_label_that_stands_for_it():
    table = trial(0, 10).drop(columns="reward").assign(status=["alive", "died"] * 5, days=9)
    keys = {"columns": {"event": "status", "event_time": "days"}, "follow_up": 9}
    assert cohorts_of(table, relabel={"status": {"died": "event"}}, **keys).aim.sign == 1
    table = table.rename(columns={"status": "died"}).assign(died=[1, 2] * 5)
    keys["columns"]["event"] = "died"
    with pytest.raises(InputError, match=r"whether the event \(died\) is good or bad"):
        cohorts_of(table, relabel={"died": {2: "event"}}, **keys)


@pytest.mark.parametrize("name", ["n", "Anzahl"])
def test_a_table_of_counts_is_asked_about(name):
    table = pd.MultiIndex.from_product(
        [["f", "m"], ["a", "b"], [0, 1]], names=["x", "action", "reward"]
    )
    table = table.to_frame(index=False).assign(**{name: [3, 9, 4, 4, 12, 1, 7, 20]})
    with pytest.raises(
        InputError, match=f"env.columns.count={name}; if not, env.columns.count=false"
    ):
        cohorts_of(table)
    assert len(cohorts_of(table, columns={"count": name}).target) == 60
    assert len(cohorts_of(table, columns={"count": False}).target) == 8


def test_patients_with_distinct_outcomes_are_no_table_of_counts():
    table = trial(0, 50).assign(age=np.arange(50) % 7 + 60)[["age", "action", "reward"]]
    assert len(cohorts_of(table, columns={"state": False}).target) == 50


def test_labels_in_another_case_are_read_as_in_a_clean_file():
    clean = trial(0, 60).assign(x2=["Ward A", "ICU"] * 30)
    typed = clean.copy()
    typed.loc[::7, "action"] = typed["action"].str.upper()
    typed.loc[::9, "x2"] = typed["x2"].str.lower().str.replace(" ", "_")
    source = trial(1, 60).assign(x2="icu", action=lambda t: t["action"].str.title())
    found, expected = cohorts_of(typed, source=source), cohorts_of(clean)
    assert found.space.action_labels == expected.space.action_labels
    assert found.space.readings == expected.space.readings
    np.testing.assert_equal(found.target.readings, expected.target.readings)
    np.testing.assert_equal(found.target.action, expected.target.action)


def visits(size=300, seed=0):
    """Each patient's scores rise, and sum to 60 on average under either arm."""
    rng = np.random.default_rng(seed)
    who, visit = (each.ravel() for each in np.indices((size, 4)))
    score = 10 * visit + rng.normal(size=len(who))
    table = pd.DataFrame({"id": who, "day": 30 * visit, "action": who % 2, "reward": score})
    return table, rng


@pytest.mark.parametrize(("missed", "jitter"), [(0, 0), (30, 0), (60, 4), (30, 13)])
def test_later_visits_do_not_slide_into_a_missed_one(missed, jitter):
    table, rng = visits()
    table = table[
        (table["day"] != missed) | (table["action"] == 0) | (rng.random(len(table)) < 0.6)
    ]
    table = table.assign(day=table["day"] + rng.integers(-jitter, jitter + 1, len(table)) + jitter)
    table = table.assign(terminal=table["day"] >= 90) if jitter else table
    env = Logs(target=table, columns={"state": False, "time": "day"}, randomised=True)
    result = judged(env, "constant")
    assert result.scores["practice_value"] == pytest.approx(60, abs=0.4)
    assert [arm["gain"].mean for arm in result.report["arms"]] == pytest.approx([0, 0], abs=0.4)


@pytest.mark.parametrize(
    ("names", "time"),
    [(["Baseline", "Week 4", "Month 2", "End"], None), ([1, 2, 3, 4], None),
     (["Baseline", "Week 4", "Week 8", "Week 12"], "AVISIT")],
)  # fmt: skip
def test_a_missed_visit_shows_under_any_name(names, time):
    table, rng = visits()
    table = table[(table["day"] != 30) | (table["action"] == 0) | (rng.random(len(table)) < 0.6)]
    table = table.assign(AVISIT=np.take(names, table["day"] // 30)).drop(columns="day")
    env = Logs(target=table, columns={"state": False, "time": time}, randomised=True)
    assert judged(env, "constant").scores["practice_value"] == pytest.approx(60, abs=0.4)


def test_irregular_times_are_no_schedule():
    table, rng = visits()
    table["day"] = rng.integers(1, 40, len(table)).reshape(-1, 4).cumsum(axis=1).ravel()
    log = Logs(target=table, columns={"state": False, "time": "day"}).task(0).cohorts.target
    assert log.returns.sum() == pytest.approx(table["reward"].sum())


@pytest.mark.parametrize("sequences", [["ab", "ba"], ["abba", "baab"], ["abc", "bca", "cab"]])
def test_a_crossover_is_a_trial_in_each_period(sequences):
    rng, rows = np.random.default_rng(0), []
    for who, level in enumerate(rng.normal(0, 5, 60)):
        arms = enumerate(sequences[who % len(sequences)])
        rows += [(who, k, arm, level + (arm == "a") + rng.normal()) for k, arm in arms]
    table = pd.DataFrame(rows, columns=["id", "period", "action", "reward"])
    named = {"episode": ["id", "period"], "cluster": "id", "time": False}
    read, told = (
        judged(Logs(target=table, columns={"state": False} | columns, randomised=True), "constant")
        for columns in ({}, named)
    )
    assert read.scores["verdict"] == "gain"
    assert read.scores["gain"] == pytest.approx(told.scores["gain"], abs=0.02)
    wide = table.pivot(index="id", columns="period")
    wide = wide.set_axis([f"{name}{period}" for name, period in wide], axis=1)
    columns = {"state": False, "action": "action*", "reward": "reward*"}
    env = Logs(target=wide, columns=columns, randomised=True, goal="high")
    assert judged(env, "constant").scores["gain"] == pytest.approx(told.scores["gain"], abs=0.02)


def test_of_recurrent_events_the_first_counts(read):
    text = "id,a,flare,day\n1,x,1,20\n1,x,1,50\n1,x,0,90\n2,y,0,90\n3,y,1,70\n3,y,0,80\n"
    columns = {"state": False, "event": "flare", "event_time": "day"}
    spells = read(text, columns=columns, follow_up=90, goal="low").task(0).cohorts.target.follow_up
    assert spells.free_until.tolist() == [20, 90, 70]

    def first_events(text, **keys):
        env = read(text, columns=columns, follow_up=90, goal="low", **keys)
        return env.task(0).cohorts.target.follow_up.free_until.tolist()

    header, *rows = text.splitlines(keepends=True)
    assert first_events("".join([header, *rows[::-1]])) == [20, 90, 70]
    gaps = (
        "id,a,flare,day,k\n1,x,1,20,1\n1,x,1,30,2\n1,x,0,25,3\n2,y,0,90,1\n3,y,1,70,1\n3,y,0,10,2\n"
    )
    with pytest.raises(InputError, match=r"where=\{k:1\}"):
        first_events(gaps)
    assert first_events(gaps, where={"k": 1}) == [20, 90, 70]


def test_ids_that_restart_in_a_column_of_any_name():
    rng = np.random.default_rng(0)
    table = trial(0, 90).assign(id=np.arange(90) % 30, ward=np.repeat([*"abc"], 30))
    table["age"] = rng.integers(20, 90, 90)
    assert len(Logs(target=table, columns={"state": "age"}).task(0).cohorts.target) == 90
    with pytest.raises(InputError, match=r"'env.columns.episode=\[ward,id\]'"):
        Logs(target=table.sort_values("id"), columns={"state": "age"}).task(0)


def test_a_summary_of_another_column_is_refused(tmp_path):
    Logs(source=trial(0), columns={"episode": False, "state": "x0"}).export_source(
        tmp_path / "s.npz"
    )
    with pytest.raises(InputError, match=r"state columns x0, and .* has x1"):
        cohorts_of(trial(1).drop(columns=["x0", "x2"]), source=tmp_path / "s.npz")


def test_ids_that_restart_at_each_site():
    table = pd.concat(visits(5, seed)[0].assign(centre=seed) for seed in range(3))
    columns = {"state": False, "time": "day"}
    assert len(Logs(target=table, columns=columns).task(0).cohorts.target) == 15
    later = table.assign(day=table["day"] + 1000 * table["centre"])  # They might have moved.
    with pytest.raises(InputError, match=r"'env.columns.episode=\[centre,id\]'"):
        Logs(target=later, columns=columns).task(0)
    assert (
        len(Logs(target=later, columns=columns | {"ignore": "centre"}).task(0).cohorts.target) == 5
    )


def test_only_values_that_stand_apart_are_disbelieved():
    rng = np.random.default_rng(0)
    usual = rng.normal(5, 1, 1000)
    assert believable(np.append(usual, [999] * 300 + [52, -99, -99])) == (usual.min(), usual.max())
    real = [rng.lognormal(0, 1.5, 1000), np.append(np.zeros(700), 500 + usual[:300]), usual]
    real.append(100 - rng.exponential(3, 1000).round())
    assert [believable(each) for each in real] == [(-np.inf, np.inf)] * 4
    pressure, lactate = rng.normal(120, 15, 1000).round(), rng.lognormal(0, 0.6, 1000).round(1)
    assert believable(np.append(pressure, [0, 11.5, 12.1]))[0] == pressure.min()
    assert believable(np.append(lactate, [-1] * 100))[0] == lactate.min()


@pytest.mark.parametrize(
    ("scale", "code", "is_doubted"),
    [((0, 100), -99, True), ((0, 10), -1, True), ((1, 5), 9, True), ((1, 7), 9, True),
     ((0, 8), 9, False), ((0, 1), -1, False), ((-8, 8), -9, False)],
)  # fmt: skip
def test_a_code_among_the_outcomes_is_asked_about(scale, code, is_doubted):
    scores = np.append(np.random.default_rng(0).integers(*scale, 360, endpoint=True), [code] * 40)
    table, columns = with_outcome("score", scores)
    cautions = cohorts_of(table, columns=columns, goal="high").cautions
    assert [each.name for each in cautions] == ["outcome codes"] * is_doubted


def test_an_outcome_may_be_yes_or_no():
    table, columns = with_outcome("Died", ["Yes", "no", "No", "NO"] * 10)
    assert cohorts_of(table, columns=columns).target.returns.sum() == -10


def test_a_source_in_other_units_or_of_another_shape_is_refused():
    rng = np.random.default_rng(0)
    target, source = (trial(seed, 200).assign(x0=rng.lognormal(0, 0.8, 200)) for seed in range(2))
    with pytest.raises(InputError, match=r"x0 is about .* Give it in one unit"):
        cohorts_of(target, source=source.assign(x0=9 * source["x0"]))
    sites = pd.concat(
        [target.assign(site=k, x0=target["x0"] * (9 if k == 5 else 1)) for k in range(6)]
    )
    with pytest.raises(InputError, match="in site 5"):
        Logs(target={"path": sites, "site": 0}, columns={"episode": False, "state": "x0"}).task(0)
    twice = target.assign(patient=np.arange(200) // 2)
    with pytest.raises(InputError, match=r"one decision in the source .* several in the target"):
        cohorts_of(twice, source=source.assign(patient=range(200)))


def test_sicker_patients_are_no_other_unit():
    rng = np.random.default_rng(0)
    deep = rng.normal(0.7, 0.2, (2, 200))
    share = rng.lognormal(0, 1, (2, 200)) * (np.arange(200) > 40)
    target = trial(0, 200).assign(x0=deep[0], x1=share[0])
    source = trial(1, 200).assign(x0=deep[1] + 1.2, x1=7 * share[1])
    assert len(cohorts_of(target, source=source).source) == 200
    for name in ("x0", "x1"):
        with pytest.raises(InputError, match=f"{name} is about"):
            cohorts_of(target, source=source.assign(**{name: 10 * source[name]}))


def test_times_in_two_units_are_refused(read):
    rows = "".join(f"{who},{day},x,{who % 2},0,3\n" for who in range(20) for day in (0, 30, 60))
    for header, message in (
        ("t,s,a,died,end", "in one unit"),
        ("day,s,a,died,months", "name diff"),
    ):
        time, *_, end = header.split(",")
        columns = {"time": time, "event": "died", "event_time": end}
        with pytest.raises(InputError, match=message):
            read(f"id,{header}\n{rows}", columns=columns, follow_up=3).describe()


def test_a_labels_code_is_no_reward(read):
    table = trial(0, 9).assign(fate=pd.Categorical(["home", "dead", "ward"] * 3))
    keys = {"columns": {"episode": False, "state": "x0", "reward": "fate"}, "name": "log.dta"}
    with pytest.raises(InputError, match="whose codes may not be their worth"):
        read(table.to_stata, goal="high", **keys).describe()
    told = read(table.to_stata, rewards={"home": 1, "ward": 0, "dead": -1}, **keys)
    assert told.task(0).cohorts.target.reward[:3].tolist() == [1, -1, 0]
