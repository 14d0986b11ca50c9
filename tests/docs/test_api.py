"""The public names: documented, and found where the docs say."""

import re
from importlib import metadata
from pathlib import Path

import pytest
from support import finish, start

import cfpt
from cfpt.runs.config.setups import setup_from

ROOT = Path(__file__).parents[2]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (cfpt, cfpt.methods, cfpt.core)
    for name in package.__all__
    if name != "METHODS"
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_reference_with_each_setting(name):
    found = PUBLIC[name]
    assert re.search(rf":: {name}\b", (ROOT / "docs/api.md").read_text())
    settings = set(getattr(found, "model_fields", ()))
    settings -= set() if found is cfpt.Method else set(cfpt.Method.model_fields)
    described = set(re.findall(r"^ {8}(\w+): ", found.__doc__, re.MULTILINE))
    assert described == settings or not settings


def test_the_readme_s_links_lead_to_files():
    links = re.findall(r"\]\(([^)#:]+)[)#]", (ROOT / "README.md").read_text())
    assert links and not [link for link in links if not (ROOT / link).exists()]


def test_the_version_is_ours(tmp_path):
    assert finish(start("--version", cwd=tmp_path)) == f"cfpt {metadata.version('cfpt')}\n"


def test_a_fit_takes_none_for_what_it_lacks():
    fit = cfpt.Fit(cfpt.TabularPolicy.deterministic([0], 2), None, None, None, "said")
    assert (fit.info, fit.curves, fit.tables, fit.message) == ({}, {}, {}, "said")


@pytest.mark.parametrize("path", ["transfer.CFPT", "select.Select"])
def test_a_path_that_an_earlier_run_stored_still_names_its_method(path):
    config = {"env": {"_target_": "cfpt.Sepsis"}, "baseline": {"_target_": f"cfpt.methods.{path}"}}
    assert type(setup_from(config).method) is getattr(cfpt.methods, path.partition(".")[2])


def test_adapting_a_policy_to_its_own_space():
    from cfpt.policies.transfer import adapted, unadvised

    space = cfpt.Sepsis(source={"episodes": 1}, target={"episodes": 1}).task(0).cohorts.space
    saved = cfpt.SavedPolicy(cfpt.TabularPolicy.deterministic([3] * space.n_states, 8), space)
    assert not unadvised(saved, space).any()
    assert (adapted(saved, space).actions[~space.terminal] == 3).all()
