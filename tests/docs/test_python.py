"""The pages on Python run from top to bottom."""

import re
from pathlib import Path

import pytest
from support import finish, start

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("page", "said"),
    [
        ("framework/python", "scratch"),
        ("framework/core", "(2, 3)"),
        ("clinic/advising", "cannot tell"),
    ],
)
def test_a_page_s_code_runs_in_order(tmp_path, monkeypatch, capsys, page, said):
    finish(start("example", "demo", "--raw", cwd=tmp_path))
    monkeypatch.chdir(tmp_path)
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)),
        {},
    )
    assert said in capsys.readouterr().out
