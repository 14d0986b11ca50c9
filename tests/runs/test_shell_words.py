"""Paths and names reach the config as the shell passed them."""

from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from support import UNTRACKED, results_in

from cfpt.runs.config.composer import env_config
from cfpt.runs.config.hydra_app import configs_from
from cfpt.runs.config.overrides import Sweep
from cfpt.runs.config.shell_words import for_hydra, quoted


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.text("aü ,=[](){}:'\"\\", min_size=1, max_size=8))
def test_any_text_survives_quoting(text):
    assert OverridesParser.create().parse_overrides([f"k={quoted(text)}"])[0].value() == text


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["env.target.path=Zürich (1),[a]=b's.csv"], "Zürich (1),[a]=b's.csv"),
        (["env.target.path=2024"], "2024"),
        (["env.target.path='a b.csv'"], "a b.csv"),
        (["env.target.path=a\\=b.csv"], "a=b.csv"),
        (["env.source.path=[é (1).csv, 'a,b.npz',2024]"], ["é (1).csv", "a,b.npz", "2024"]),
        (["env.source.path=[old] a.csv"], "[old] a.csv"),
        (["env.target.site=St Mary's (north)"], "St Mary's (north)"),
        (["env.columns.reward=temp[°C]"], "temp[°C]"),
        (["env.columns.state=[é x,bp (mm,Hg),'a,b',3]"], ["é x", "bp (mm,Hg)", "a,b", 3]),
        (["env.cuts={hr:[60,100]}"], {"hr": [60, 100]}),
        (["env.cuts=hr:[60", "env.cuts=100]"], {"hr": [60, 100]}),  # As bash expands it.
        (["env.cuts={fréquence (bpm):[60,100]}"], {"fréquence (bpm)": [60, 100]}),
    ],
)
def test_values(words, expected):
    value = env_config(["env=logs", *words])
    for name in words[0].partition("=")[0].split(".")[1:]:
        value = value[name]
    assert value == expected


def test_a_comma_sweeps_unless_it_is_part_of_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Genève, nord.csv").touch()
    with configs_from():
        words = for_hydra(["env.target.path=a b.csv,Genève, nord.csv,c.csv"], is_sweep=True)
        swept = [cell.swept["env.target.path"] for cell in Sweep(words)]
    assert swept == ["a b.csv", "Genève, nord.csv", "c.csv"]


def test_awkward_output_paths(cli, moody):
    cli(*UNTRACKED, *moody, "output_dir=é [1]", "hydra.run.dir=a=b, (c)/ü")
    assert len(results_in("a=b, (c)/ü")) == 1


def test_check_takes_logs_and_keys(cli, write):
    rows = "".join(f"{i},s{i % 2},{i % 2},{(-1) ** i}\n" for i in range(12))
    write("a=ü.csv", "episode,état x,action,reward\n" + rows)
    write("b.csv", "episode,état x,action,reward\n" + rows[: rows.index("9,")])
    assert "12 episodes" in cli("check", "a=ü.csv", "env.columns.state=état x").out
    assert "9 episodes" in cli("check", "a=ü.csv", "b.csv", "env.columns.state=état x").out
    assert "c.csv is not a file" in cli("check", "a=ü.csv", "b.csv", "c.csv", code=2).err
    assert "env.horizon=0 is not" in cli("check", "b.csv", "env.horizon=0", code=2).err
