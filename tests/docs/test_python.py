"""The page on Python runs from top to bottom."""

import re
from pathlib import Path

from support import finish, start

PAGE = Path(__file__).parents[2] / "docs/python.md"


def test_its_code_runs_in_order(tmp_path, monkeypatch, capsys):
    finish(start("example", "demo", "--raw", cwd=tmp_path))
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), {})
    assert "cannot tell" in capsys.readouterr().out
