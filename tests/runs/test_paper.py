"""Every figure of the paper, at the quick setting."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import UNTRACKED

from cfpt.runs.compute import worker
from cfpt.runs.pages.page import _latex, _markdown

FIGURES = (
    "shift table1 sizes features_hidden features_visible eta_lambda wis outcomes_by_method "
    "outcomes_by_target outcomes_by_eta outcomes_scratch_cfpt"
)


def files_drawn():
    paths = [*Path("run/figures").iterdir(), Path("run/report.html")]
    return {path.name: path.read_bytes() for path in paths}


def test_quick_paper(cli):
    cli("experiment=paper_quick", "workers=1", "tracking.enabled=false", "hydra.run.dir=run")
    drawn = files_drawn()
    assert {
        f"{name}.{kind}" for name in FIGURES.split() for kind in ("png", "pdf", "csv")
    } <= drawn.keys()
    assert {f"table1_table.{kind}" for kind in ("md", "csv", "tex")} <= drawn.keys()
    assert sum(name.startswith("patient_") for name in drawn) == 6
    assert (
        drawn["report.html"].count(b'src="data:image/png')
        == drawn["report.html"].count(b"src=")
        == 14
    )

    rows = pd.read_csv("run/results.csv").query("p_diabetes == 0.8 and n_target == 250")
    means = rows.groupby("baseline")["true_reward"].mean()
    assert f"{means['cfpt'] - means['scratch']:+.3f} [" in drawn["sizes_table.md"].decode()
    sizes = pd.read_csv("run/figures/sizes.csv", index_col=["baseline", "n_target"])
    assert sizes["mean"]["cfpt", 250] == pytest.approx(means["cfpt"] - means["scratch"])


def test_redrawing_fits_nothing_and_gives_the_same_bytes(cli, monkeypatch):
    cli(*UNTRACKED, "experiment=wis", "seeds=2", "hydra.run.dir=run")
    drawn = files_drawn()
    shutil.rmtree("run/figures")
    monkeypatch.delattr(worker, "fit_and_score")
    cli("report", "run")
    assert "wis.pdf" in drawn and files_drawn() == drawn


def test_users_text_stays_text_in_tables():
    cells = [["name"], [r"a|b <i> \input{x} 5%"]]
    assert _markdown(cells).splitlines()[2] == r"| a\|b &lt;i&gt; \\input{x} 5% |"
    assert r"a$|$b $<$i$>$ \textbackslash{}input\{x\} 5\% \\" in _latex(cells)


STUDIES = """# @package _global_
seeds: 2
cfpi: {rounds: 2}
experiment:
  name: studies
  parts:
    selection: {figure: selection, vary: {w: [0.5, 1], eta: [0.5, 1], lambda: [0.3]}}
    readings: {figure: readings, vary: {baseline: [regpi, red_cfpt, cfpt]}, variants: {plain: {}}}
    beyond: {figure: beyond, vary: {baseline: [regpi, bc]}, variants: {plain: {}}}
    ablation: {figure: ablation, variants: {whole: {baseline: cfpt}, less: {baseline: regpi}}}
"""


def test_the_studies_figures_are_drawn_from_the_results(cli, write):
    write("mine/experiment/studies.yaml", STUDIES)
    cli("--config-dir", "mine", "experiment=studies", *UNTRACKED, "hydra.run.dir=run")
    rows = pd.read_csv("run/results.csv")
    usual = rows.query("baseline != 'cfpt' or w == 0.8").groupby("baseline")["true_reward"].mean()
    for name in ("beyond", "ablation"):
        drawn = pd.read_csv(f"run/figures/{name}.csv", index_col="baseline")["mean"]
        assert drawn.to_dict() == pytest.approx(usual[drawn.index].to_dict())
    gaps = pd.read_csv("run/figures/readings.csv", index_col=["baseline", "minus"])["mean"]
    assert gaps["cfpt", "regpi"] == pytest.approx(usual["cfpt"] - usual["regpi"])
    chosen = pd.read_csv("run/figures/selection.csv", index_col=["data", "baseline"])["mean"]
    best = rows.query("w in (0.5, 1)").groupby("seed")["true_reward"].max().mean()
    assert chosen["chosen on", "cfpt"] == pytest.approx(best)
