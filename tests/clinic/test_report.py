"""The report on logs, and the calibration experiment."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from support import judged, logs_of, results_in, trial

QUICK = ["tracking.enabled=false", "workers=1"]


def write_logs():
    rng = np.random.default_rng(0)
    for name in ("source", "target"):
        state, action = rng.integers(2, size=(2, 400))
        columns = {
            "patient": range(400),
            "state": np.array(["<b>calm", "ill"])[state],
            "action": np.array(["<script>", "wait"])[action],
            "reward": rng.random(400) < np.where(state == action, 0.8, 0.3),
            "terminal": 1,
        }
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    return ["env=logs", "env.source.path=source.csv", "env.target.path=target.csv", *QUICK]


def test_the_report_leads_with_the_verdict(cli):
    logs = write_logs()
    out = cli(
        *logs, "experiment=select", "baseline.candidates=[bc,pooled]", "hydra.run.dir=run"
    ).out
    page = Path("run/report.html").read_text()
    verdict, *sections = re.findall("<h2>(.*?)</h2>", page)
    assert "shown to beat current practice, if" in verdict and verdict in out
    wanted = ["The advice", "Gain by action", "Gain by subgroup", "Did the source help?"]
    wanted += ["Overlap", "Checks", "Methods", "Estimates"]
    assert [title for title in sections if title in wanted] == wanted
    assert page.index("<details>") < page.index("<h2>Estimates")
    assert "Counterfactual" not in page
    assert "<script>" not in page and "<b>" not in page


def test_a_notebook_shows_the_report():
    table = trial(0, 400, 1).replace("drug", "<script>")
    page = judged(logs_of(table), "constant")._repr_html_()
    assert "shown to beat" in page and "&lt;script&gt;" in page and "<script>" not in page


def test_each_site_is_the_target_in_turn(cli):
    tables = [
        trial(seed, size, 1).assign(site=f"={seed}") for seed, size in enumerate((200, 300, 9))
    ]
    pd.concat(tables).to_csv("sites.csv", index=False)
    command = ["experiment=sites", "env.target.path=sites.csv", "env.columns.site=site", *QUICK]
    command += ["env.columns.episode=false", "env.columns.state=[x0,x1]", "baseline=constant"]
    assert "under 40 rows" in cli(*command, "hydra.run.dir=run").err
    rows = results_in("run")
    assert rows["n_target"].tolist() == [200, 300] and rows["transfer_gain"].notna().all()
    assert Path("run/figures/sites.png").exists()
    assert "2 of 2 fits are already" in cli(*command, "hydra.run.dir=run").err


def test_a_sweep_on_logs_ranks_by_value(cli):
    cli("-m", *write_logs(), "baseline=pessimistic", "baseline.penalty=0,50", "hydra.sweep.dir=run")
    best = pd.read_csv("run/figures/best_settings.csv")
    assert best["Value"].iloc[0] == round(results_in("run")["value"].max(), 3)


def test_calibration_counts_claims_and_coverage(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/small.yaml").write_text(
        "# @package _global_\ndefaults: [{override /env: world}]\nseeds: 2\n"
        "evaluation: {folds: 2}\nexperiment:\n  name: small\n  parts:\n"
        + "".join(
            f"    {name}:\n      figure: calibration_{name}\n      variants: {{control: {{}}}}\n"
            "      vary: {baseline: [pooled, random]}\n"
            for name in ("verdicts", "intervals", "ranking")
        )
    )
    cli(
        "--config-dir",
        "mine",
        "experiment=small",
        "env.source.episodes=300",
        "env.target.episodes=800",
        "hydra.run.dir=run",
        *QUICK,
    )
    rows = results_in("run")
    covered = rows["true_reward"].between(rows["value_low"], rows["value_high"])
    verdicts = pd.read_csv("run/figures/verdicts_table.csv").iloc[0]
    assert (verdicts["Gain"], verdicts["Value covered"]) == (
        rows["beats_practice"].sum(),
        covered.sum(),
    )
    assert pd.read_csv("run/figures/intervals_table.csv")["Value"][0] == f"{covered.mean():.0%}"
    assert "true order in 2 of 2" in Path("run/report.html").read_text()
