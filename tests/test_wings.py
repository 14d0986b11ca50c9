"""The experiment framework runs without the clinical tools, and finds them by name."""

import subprocess
import sys

import pytest

from cfpt import names

# It prints the lines of each module of ours that was loaded.
_PROGRAM = """
import sys, cfpt, cfpt.cli
sys.argv[1:] = "baseline=cfpt env.source.episodes=600 env.target.episodes=200".split()
{}
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] == "cfpt":
        print("loaded", name, len(open(module.__file__, encoding="utf-8").readlines()))
"""
_COMPARE = "cfpt.compare(cfpt.Sepsis(source={'episodes': 600}, target={'episodes': 200}), 'cfpt')"


@pytest.mark.parametrize(("call", "most"), [("cfpt.cli.main()", 13_000), (_COMPARE, 9_000)])
def test_the_paper_s_method_loads_the_framework_alone(tmp_path, call, most):
    command = [sys.executable, "-c", _PROGRAM.format(call)]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    lines = dict(line.split()[1:] for line in said.splitlines() if line.startswith("loaded"))
    assert "cfpt.core.cfpi" in lines
    assert not [name for name in lines if name.startswith(("cfpt.clinic", "cfpt.latent"))]
    assert sum(map(int, lines.values())) <= most


def test_every_name_is_found():
    assert [names.find(name).__name__ for name in names.HOMES] == list(names.HOMES)
