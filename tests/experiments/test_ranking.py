"""A sweep's answer, and its figures for print."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import SMALL, UNTRACKED, results_in

from cfpt.evaluation.ranking import against
from cfpt.runs.pages.printing import for_print

METHODS = ["-m", "baseline=scratch,bc,random,full_obs", "evaluation.rollouts=0"]


def test_intervals_are_paired_t_intervals_that_share_their_risk():
    scores = np.random.default_rng(0).normal(size=(4, 6))
    _, low, high = against(np.vstack([scores, scores[:1]]), 2)  # A copy is no further comparison.
    expected = stats.ttest_rel(scores[0], scores[2]).confidence_interval(1 - 0.05 / 6)
    assert (low[0], high[0]) == pytest.approx(expected) and low[2] == high[2] == 0


def test_a_few_seeds_that_agree_give_no_interval():
    few, many = (against(np.repeat([[1.0], [0.5]], n, axis=1), 0) for n in (4, 8))
    assert np.isnan(few.high[1]) and many.high[1] == -0.5


def test_a_tie_on_these_seeds_is_no_certainty():
    found = against(np.array([[1, 2, 3], [1, 2, 3], [0, 2, 1], [0, -9, 3.0]]), 0)
    assert found.high[1] == pytest.approx(found.high[2] - found.mean[2]) and found.high[0] == 0


def test_they_hold_together_though_the_data_chose_the_best():
    rng, held = np.random.default_rng(0), []
    for _ in range(1000):
        scores = rng.normal(size=(8, 10)) + 5 * rng.normal(size=10)
        held.append((against(scores, scores.mean(axis=1).argmax()).high >= 0).all())
    assert 0.95 <= np.mean(held) < 0.995


def test_a_comparison_is_ranked_everywhere(cli):
    from mlflow import MlflowClient

    said = cli(*METHODS, *SMALL, "workers=1", "seeds=4", "hydra.sweep.dir=run").out
    rewards = results_in("run").pivot(index="seed", columns="baseline", values="true_reward")
    table = pd.read_csv("run/comparisons.csv").set_index("baseline")
    assert table["rank"].dropna().index.tolist() == ["bc", "scratch", "random"]
    gaps = rewards.mean() - rewards["bc"].mean()
    assert table["difference"].to_dict() == pytest.approx(gaps.to_dict())
    assert "BC ranks first" in said or "BC is better" in said
    assert said.count("\n---") == 1 and "Warning" not in said
    assert max(map(len, said.splitlines())) <= 80
    drawn = pd.read_csv("run/figures/sweep_differences.csv")
    assert drawn["low"].tolist() == pytest.approx(table["low"].tolist())
    client = MlflowClient(f"sqlite:///{Path('outputs/mlflow.db').resolve()}")
    experiment = client.get_experiment_by_name("cfpt").experiment_id
    (run,) = client.search_runs([experiment], "params.baseline = 'random'")
    assert run.data.metrics["difference_high"] == pytest.approx(table["high"]["random"])


def test_one_seed_gives_no_interval(cli):
    said = cli(*METHODS, *UNTRACKED, "hydra.sweep.dir=run").out
    assert "With one seed no interval is possible" in said
    assert pd.read_csv("run/comparisons.csv")["low"].isna().all()


def test_settings_compete_within_their_environment(cli):
    cli(
        "-m",
        "baseline=bc,random",
        *UNTRACKED,
        "env.target.p_diabetes=0.2,0.8",
        "hydra.sweep.dir=run",
    )
    table = pd.read_csv("run/comparisons.csv")
    assert (
        table["rank"].tolist() == [1, 2, 1, 2]
        and table["baseline"].tolist() == ["bc", "random"] * 2
    )


def test_each_environment_has_its_panel_and_no_interval_leaves_the_possible(cli):
    keys = "baseline=scratch,random,blind", "env.target.p_diabetes=0.2,0.8", "seeds=2"
    said = cli("-m", *keys, *UNTRACKED, "hydra.sweep.dir=run").out
    assert "\nAt target.p_diabetes=0.8:" in said and "Scratch, target" not in said
    rows, drawn = results_in("run"), pd.read_csv("run/figures/sweep.csv")
    behavior = drawn.groupby("environment")["behavior"].first()
    assert behavior.tolist() == pytest.approx(rows.groupby("p_diabetes")["behavior_reward"].mean())
    assert set(drawn["label"]) == {"Scratch", "Random", "Blind"} and behavior.nunique() == 2
    assert drawn["low"].min() == -1 and drawn["high"].max() <= 1
    assert pd.read_csv("run/comparisons.csv")["low"].min() == -2


def test_a_large_sweep_warns_and_gives_no_environment_a_best_value(cli):
    grid = "lambda=range(0,1,0.0625)", "env.target.p_diabetes=0.2,0.8"
    cli("-m", "baseline=regpi", *grid, *UNTRACKED, "hydra.sweep.dir=run")
    assert pd.read_csv("run/figures/sweep_keys.csv")["Key"].tolist() == ["lambda"]
    assert "Warning: importance sampling rests" in Path("run/report.html").read_text()


def test_text_that_no_font_can_draw_gets_one_message(cli):
    keys = "baseline=bc", "+baseline.name='治療'", "env.target.p_diabetes=0.2,0.8"
    said = cli("-m", *keys, *UNTRACKED, "hydra.sweep.dir=run")
    assert said.out.count("matplotlibrc") == 1 and "Glyph" not in said.err


def test_a_large_grid_for_print(cli):
    grid = ["w=0,1", "eta=0.5,0.7,0.9,1", "lambda=0,0.2,0.6,1", "cfpi.rounds=2"]
    said = cli("-m", *UNTRACKED, *grid, "print=true", "hydra.sweep.dir=run").out
    assert said.count("CFPT, w=") == 10 and len(pd.read_csv("run/comparisons.csv")) == 32
    rows, keys = results_in("run"), pd.read_csv("run/figures/sweep_keys.csv", index_col="Key")
    means = rows.groupby("lambda")["true_reward"].mean()
    assert keys["Gap"]["lambda"] == pytest.approx(means.max() - means.min(), abs=1e-3)
    cells = pd.read_csv("run/figures/heat_maps.csv").query("x_key == 'eta' and y_key == 'lambda'")
    by_pair = rows.groupby(["eta", "lambda"])["true_reward"].mean()
    assert cells.set_index(["x", "y"])["mean"].to_dict() == pytest.approx(by_pair.to_dict())
    for file in Path("run/figures").glob("*.pdf"):
        content = file.read_bytes()
        points = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1])
        assert round(points / 72 * 25.4) in (85, 175) and b"/FontFile2" in content
        assert file.with_suffix(".csv").exists()


def test_a_figure_for_print_has_patterns():
    figure = Figure(layout="constrained")
    lines, bars = figure.subplots(1, 2)
    for name, color in (("a", "red"), ("b", "green")):
        lines.plot([0.5, 1.5], [1, 2], color=color, label=name)
        lines.fill_between([0.5, 1.5], [0, 1], [3, 5], color=color)
        bars.bar([0.2 * (name == "b")], [7], yerr=[2], color=color)
    bars.set_xticks([0], ["drug"])
    figure.legend()
    for_print(figure)
    for own in (lines.lines, figure.legends[0].get_lines()):
        assert [line.get_linestyle() for line in own] == ["-", "--"]
    assert bars.patches[0].get_hatch() != bars.patches[1].get_hatch()


def test_a_figure_s_table_keeps_the_labels_that_the_picture_cuts(cli):
    names = [f"{'a very long name ' * 4}{end}" for end in ("one", "two")]
    cli(
        "-m",
        "baseline=bc",
        f"+baseline.name={','.join(map(repr, names))}",
        *UNTRACKED,
        "hydra.sweep.dir=run",
    )
    for figure in ("sweep", "sweep_differences"):
        assert pd.read_csv(f"run/figures/{figure}.csv")["baseline"].tolist() == names
