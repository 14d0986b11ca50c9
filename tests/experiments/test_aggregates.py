"""The benchmark's statistics, against SciPy and by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cfpt.runs.experiments.aggregates import Bootstrap, interquartile_mean, mean
from cfpt.runs.experiments.leaderboard import Leaderboard

OURS, THEIRS = np.random.default_rng(0).gamma(2, size=(2, 3, 9)).round(1)  # With ties.


def wins(ours, theirs):
    tests = stats.mannwhitneyu(ours, theirs, axis=-1, method="asymptotic")
    return tests.statistic.mean(axis=0) / ours.shape[-1] ** 2


ESTIMATES = {
    "mean": (lambda b: b.of(mean, OURS), lambda x, _: x.mean(axis=(0, -1))),
    "iqm": (
        lambda b: b.of(interquartile_mean, OURS),
        lambda x, _: stats.trim_mean(np.concatenate(x, axis=-1), 0.25, axis=-1),
    ),
    "profile": (lambda b: b.profile(OURS, [0, 1.5])[1], lambda x, _: (x > 1.5).mean(axis=(0, -1))),
    "improvement": (lambda b: b.improvement(OURS, THEIRS), wins),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_an_estimate_and_its_interval_are_scipy_s(name):
    """The first two tasks share their seeds, so SciPy resamples the seeds' numbers."""
    ours, theirs = ESTIMATES[name]
    bootstrap = Bootstrap(["a", "a", "b"], 9, 20_000)

    def statistic(shared, own, axis):
        seeds = shared.astype(int), shared.astype(int), own.astype(int)
        return theirs(*(np.array(list(map(np.take, x, seeds))) for x in (OURS, THEIRS)))

    level = 2 * stats.norm.cdf(np.sqrt(9 / 8) * stats.t.ppf(0.975, 8)) - 1
    ends = stats.bootstrap(
        (np.arange(9), np.arange(9)),
        statistic,
        n_resamples=20_000,
        confidence_level=level,
        method="percentile",
        rng=np.random.default_rng(1),
    ).confidence_interval
    found = ours(bootstrap)
    assert found.mean == pytest.approx(theirs(OURS, THEIRS))
    assert found[1:] == pytest.approx(ends, abs=0.03 * (ends.high - ends.low) + 1e-9)


def test_intervals_cover_although_tasks_share_their_seeds():
    rng, bootstrap = np.random.default_rng(0), Bootstrap(["a"] * 8 + ["b"], 10, 500)
    trials = rng.normal(size=(600, 2, 10)).repeat([8, 1], axis=1) + np.arange(-4, 5)[:, None]
    held = [low <= 0 <= high for _, low, high in (bootstrap.of(mean, each) for each in trials)]
    assert 0.92 < np.mean(held) < 0.98


def board_of(**scores):
    """Two tasks by the seeds given, where the clinicians score a half."""
    rows = [
        {"setting": name, "baseline": name, "seed": seed, "score": score, "behavior_score": 0.5}
        | {"task": f"{world}-expert", "world": world, "clinicians": "expert", "benchmark": "v1"}
        for name, table in scores.items()
        for world, line in zip(("same", "diabetes"), table, strict=True)
        for seed, score in enumerate(line)
    ]
    return Leaderboard(pd.DataFrame(rows))


def test_a_ranking_by_hand():
    board = board_of(low=[[0.46, 0.44], [0, 0.3]], high=[[1, 0.44], [0.6, 0.8]])
    table = board.ranking.set_index("method")
    assert table.index.tolist() == ["high", "Clinicians", "low"]
    assert table["rank"].dropna().tolist() == [1, 2]
    assert table["mean"].tolist() == pytest.approx([0.71, 0.5, 0.3])
    assert table["iqm"].tolist() == pytest.approx([0.7, 0.5, 0.37])
    assert table["harm"].dropna().tolist() == [0.25, 0.75]
    assert board.by("world")["diabetes"].tolist() == pytest.approx([0.7, 0.5, 0.15])
    chances = board.improvements().set_index(["method", "rival"])["probability"]
    assert (chances["high", "low"], chances["low", "high"]) == (6.5 / 8, 1.5 / 8)
    assert board.label == "v1, 2 of 40 tasks" and board.left_out[:2] == [
        "same-outdated",
        "same-mistaken",
    ]


def test_no_harm_in_four_runs_does_not_rule_harm_out():
    safe = board_of(safe=[[0.9, 0.8], [0.7, 0.6]]).ranking.set_index("method").loc["safe"]
    exact = stats.binomtest(0, 4).proportion_ci().high
    assert (safe["harm"], safe["harm_high"]) == (0, pytest.approx(exact))


def test_a_method_that_lacks_a_run_is_not_ranked():
    board = board_of(lucky=[[1, 1], [1, np.nan]], whole=[[0, 0], [0, 0]])
    assert (board.ranked, board.missing) == (["whole"], {"lucky": 1})
    lucky = board.by("world").set_index("method").loc["lucky"]
    assert lucky["same"] == 1 and np.isnan(lucky["diabetes"])
    assert "lucky" not in {*board.profiles()["method"], *board.improvements()["rival"]}


def test_a_task_that_no_method_finished_does_not_count():
    board = board_of(a=[[1, 1], [0, np.nan]], b=[[0, 0], [1, np.nan]])
    assert board.ranked == ["a", "b"] and "diabetes" in board.left_out


def test_one_seed_gives_no_interval():
    assert board_of(a=[[1], [0]]).ranking.filter(regex="_low|_high").isna().all(axis=None)
