"""What `cfpt export` shares, and what a target can do with it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import judged, logs_of, results_in, trial

from cfpt import InputError, Logs
from cfpt.clinic.borrowing.posterior import posterior_of


def effect(x):
    return 0.2 + 0.6 * x[:, 1]


def exported(table, path, fewest=5, **keys):
    columns = {"episode": False, "state": [name for name in table if name.startswith("x")]}
    return Logs(source=table, columns=columns, **keys).export_source(path, fewest)


def header_of(path):
    with np.load(path) as stored:
        return json.loads(stored["header"].tobytes()), stored["count"]


def test_summaries_give_what_rows_give(tmp_path):
    """Each site has its own mean, spread and levels."""
    sites = [trial(k, 600, effect).query(f"x1 > {k - 3.5}") for k in (1, 2, 3)]
    sites = [t.assign(x2=np.where(t["x2"] > 0, "a", "bcb"[k])) for k, t in enumerate(sites)]
    target = trial(0, 30, effect).assign(x2="a")
    paths = [tmp_path / f"{k}.npz" for k in range(3)]
    for table, path in zip(sites, paths, strict=True):
        exported(table, path)
    rows, shared, mixed = (
        posterior_of(logs_of(target, source).task(0).cohorts).values @ [1, -1]
        for source in (sites, paths, [paths[0], *sites[1:]])
    )
    assert np.abs(shared - rows).mean() < 0.04 and np.abs(mixed - rows).mean() < 0.04
    truth = effect(target[["x0", "x1"]].to_numpy())
    assert np.abs(shared - truth).mean() < np.abs(truth - truth.mean()).mean() / 2


def test_the_evidence_serves_the_opposite_goal(tmp_path):
    exported(trial(1, 600, 1.0), path := tmp_path / "s.npz")
    result = judged(logs_of(trial(0, 10, 1.0), path, goal="low"))
    assert result.policy.recommend({"x0": 0, "x1": 0, "x2": 0}) == "wait"


def test_nothing_rests_on_a_few_patients(tmp_path):
    table = trial(0, 200, 1.0).assign(x0="common", x1=["u", "v"] * 100, x2="plain")
    table.loc[:2, "x0"], table.loc[3:4, "action"] = "rare", "odd"
    table.loc[table.index[table["action"] == "wait"][-20:], "x2"] = "flag"
    table.loc[table.index[table["action"] == "drug"][-2:], "x2"] = "flag"
    said = exported(table, path := tmp_path / "s.npz")
    header, counts = header_of(path)
    (site,) = header["sites"]
    assert counts.min() >= 5 and "rare" not in json.dumps(header)
    assert site["actions"] == ["drug", "wait"] and site["terms"] == [0, 1]
    assert "the actions odd" in said and "vary with x2" in said and "rare transitions" in said
    exported(table, path, fewest=1)
    assert header_of(path)[1].sum() == 200


def test_a_table_of_sites_is_summarised_site_by_site(tmp_path):
    table = pd.concat(trial(k, 100).assign(clinic=name) for k, name in enumerate("AB"))
    columns = {"episode": False, "state": ["x0", "x1", "x2"], "site": "clinic"}
    Logs(source=table, columns=columns).export_source(path := tmp_path / "s.npz")
    summaries = logs_of(trial(5, 30), path).task(0).cohorts.summaries
    assert [each.name for each in summaries] == ["s.npz A", "s.npz B"]


@pytest.mark.parametrize("as_summary", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(x0=t["x0"] * 2.2), "x0 is about 1.* in .*odd.*one unit"),
        (lambda t: t.assign(reward=t["reward"] * 100), "reward varies .*odd"),
        (lambda t: t.assign(action=t["action"].str[0]), "odd.* has the actions d, w"),
        (lambda t: t.assign(reward=t["reward"] / 100), "reward varies .*odd"),
        (lambda t: t.assign(x2=t["x2"].str[0]), "x2 is f, m in .*odd.*, and female, male in"),
        (lambda t: t.drop(columns="x2"), "odd"),
    ],
)
def test_a_file_that_does_not_match_is_named(tmp_path, as_summary, change, message):
    columns = {"x0": lambda t: 80 + 9 * t["x0"], "x2": ["female", "male"] * 100}
    target, good, odd = (trial(k, 200).assign(**columns) for k in range(3))
    path = tmp_path / ("odd.npz" if as_summary else "odd.csv")
    exported(change(odd), path) if as_summary else change(odd).to_csv(path, index=False)
    with pytest.raises(InputError, match=message):
        logs_of(target, [good, path]).describe()


def test_a_long_tail_is_no_other_unit():
    rng = np.random.default_rng(0)
    target, source = (
        trial(k, n).assign(reward=rng.lognormal(size=n)) for k, n in enumerate([60, 3000])
    )
    source.loc[0, "reward"] = 2000
    assert source["reward"].std() > 10 * target["reward"].std()
    assert len(logs_of(target, source).task(0).cohorts.source) == 3000
    with pytest.raises(InputError, match="reward varies"):
        logs_of(target, source.assign(reward=100 * source["reward"])).describe()


@pytest.mark.parametrize("as_summary", [False, True])
def test_doses_in_another_unit(tmp_path, as_summary):
    target, source = (trial(k, 200).assign(action=np.arange(200) / 2.1) for k in (0, 1))
    source["action"] *= 1000
    exported(source, path := tmp_path / "s.npz")
    with pytest.raises(InputError, match=r"action is about 4.76e\+04 in .* one unit"):
        logs_of(target, path if as_summary else [source, source[:100]]).describe()


def test_a_summary_of_another_outcome(tmp_path):
    columns = {"episode": False, "state": ["x0", "x1", "x2"], "reward": "pain"}
    source = trial(1, 200).rename(columns={"reward": "pain"})
    Logs(source=source, columns=columns, goal="low").export_source(path := tmp_path / "s.npz")
    with pytest.raises(InputError, match="summarises pain, and the target's outcome is reward"):
        logs_of(trial(0, 30), path).describe()


@pytest.mark.parametrize("n_sites", [1, 2])
@pytest.mark.parametrize("never", ["x2 == 'a'", "x1 > 0.5"])
def test_a_group_that_never_got_an_action_is_not_advised_it(tmp_path, never, n_sites):
    paths = [tmp_path / f"{k}.npz" for k in range(n_sites)]
    for seed, path in enumerate(paths, start=1):
        table = trial(seed, 900, 1.0).assign(x2=["a", "b", "c"] * 300)
        exported(table.query(f"not ({never} and action == 'drug')"), path)
    target = trial(0, 60).assign(x2=["A", "a", "b"] * 20).query("action == 'wait'")
    policy = judged(logs_of(target, paths)).policy
    advice = [policy.recommend({"x0": 0, "x1": x1, "x2": x2}) for x1, x2 in ((1, "a"), (0, "b"))]
    assert advice == ["wait", "drug"]


def test_a_rare_outcome_does_not_describe_its_patients(tmp_path):
    table = trial(0, 300).assign(action=["drug", "wait"] * 150)

    def terms(*events):
        exported(table.assign(reward=1 * table.index.isin(events)), path := tmp_path / "s.npz")
        return [len(site["terms"]) for site in header_of(path)[0]["sites"]]

    assert terms(0, 1, 2, 3) == [] and terms(0, 2, 4, 6, 8, 1) == [1] and terms(*range(10)) > [1]


def test_no_site_counts_twice(tmp_path):
    target, other = trial(0, 100), trial(1, 100)
    exported(target, path := tmp_path / "own.npz")
    with pytest.raises(InputError, match=r"own\.npz summarises the target's own patients"):
        logs_of(target, [other, path]).describe()
    with pytest.raises(InputError, match="List each source once"):
        logs_of(target, [other, other]).describe()
    with pytest.raises(InputError, match="summarises rows that are listed too"):
        logs_of(other, [target, path]).describe()


def test_a_list_of_files_on_the_command_line(cli):
    for seed, (name, size) in enumerate({"target": 30, "a": 400, "b": 400}.items()):
        trial(seed, size, 1.0).to_csv(f"{name}.csv", index=False)
    keys = ["env.columns.episode=false", "env.columns.state=[x0,x1,x2]"]
    assert "under 10 patients" in cli("export", "b.csv", "b.npz", *keys, "--fewest", "10").out
    assert "Source 2: b.npz" in cli("check", "target.csv", "a.csv", "b.npz", *keys).out
    files = ["env=logs", "env.target.path=target.csv", "env.source.path=[a.csv,b.npz]"]
    run = ["experiment=select", "tracking.enabled=false", "workers=1", "hydra.run.dir=run"]
    assert "800 patients elsewhere" in cli(*files, *keys, *run).out
    assert results_in("run")["expected_low"].item() > 0
    assert Path("run/figures/borrowing.png").exists()


@pytest.mark.filterwarnings("error::cfpt.OutsideDataWarning")
def test_a_summary_of_version_3():
    """The drug helps where x1 is above 0. The summary's patients count as data too."""
    stored = Path(__file__).parents[2] / "stored" / "v3" / "source.npz"
    policy = judged(logs_of(trial(0, 5), stored)).policy
    assert [policy.recommend({"x0": 0, "x1": x1, "x2": 0}) for x1 in (1, -1)] == ["drug", "wait"]


def test_a_few_patients_at_the_youngest_age_cost_no_other_column_its_effect(tmp_path):
    table = trial(0, 2000, lambda x: np.sign(x[:, 1]))
    age = np.r_[np.full(16, 40), 41 + np.arange(1984) % 50]
    table = table.assign(x0=age, x1=np.where(table["x1"] > 0, "f", "m")).drop(columns="x2")
    logs_of(table, table).export_source(tmp_path / "site.npz")
    target = table.sample(100, random_state=0).assign(reward=np.nan)
    policy = judged(logs_of(target, tmp_path / "site.npz")).policy
    assert [policy.recommend({"x0": 55, "x1": sex}) for sex in "fm"] == ["drug", "wait"]


@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_missing_outcome_is_not_a_second_decision(tmp_path, is_discrete):
    source, target = trial(1, 600, effect), trial(0, 60, effect)
    source.loc[::8, "reward"] = np.nan
    if is_discrete:
        source, target = (
            t.drop(columns=["x0", "x2"]).assign(x1=t["x1"] > 0) for t in (source, target)
        )
    values = []
    for goal in ("low", "high"):
        exported(source, path := tmp_path / f"{goal}.npz", goal=goal)
        assert not header_of(path)[0]["several_decisions"]
        values.append(posterior_of(logs_of(target, path, goal="low").task(0).cohorts).values)
    # Patients who tie are put into folds by their reward, so the two differ a little.
    np.testing.assert_allclose(*values, atol=0.02)
