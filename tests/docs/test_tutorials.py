"""The tutorials run, and show what they really print and draw."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[2]
TUTORIALS = ROOT / "docs" / "tutorials"
runner = SimpleNamespace(**runpy.run_path(str(TUTORIALS / "run.py")))


@pytest.mark.parametrize("page", runner.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_is_true(page, tmp_path):
    runner.run(page, tmp_path)


def test_the_readmes_sweep_and_python_are_run_by_a_tutorial():
    readme, tutorial = (
        {block[0] for block in runner.BLOCK.finditer(path.read_text(encoding="utf-8"))}
        for path in (ROOT / "README.md", TUTORIALS / "paper.md")
    )
    examples = {block for block in readme if "pip install" not in block}
    assert examples and examples <= tutorial


@pytest.fixture
def run_page(tmp_path):
    """Runs a page with this text, and gives its text afterwards."""

    def run(text, **options):
        page, folder = tmp_path / "page.md", tmp_path / "empty"
        folder.mkdir(exist_ok=True)
        page.write_text(text)
        runner.run(page, folder, **options)
        return page.read_text()

    return run


def page_of(printed, shown):
    return f'```bash\necho "{printed}"\n```\n\n```text\n{shown}\n```\n'


@pytest.mark.parametrize(
    ("printed", "shown"),
    [
        ("gain  +0.001\n-----", "gain -0.002\n----"),
        ("a 0.51\nb 0.50", "b 0.51\na 0.50"),
        ("a\nb\nc\nd", "...\nb\n...\nd"),
        ("$(pwd -P)/run-0123456789", "run-abcdefabcd"),
    ],
)
def test_output_may_differ_as_between_machines(run_page, printed, shown):
    run_page(page_of(printed, shown))


@pytest.mark.parametrize(
    ("printed", "shown"),
    [
        ("gain +0.10", "gain +0.15"),
        ("gain +0.10", "gain -0.10"),
        ("no gain", "a gain"),
        ("w=0.01", "w=0.02"),
        ("a 0.9\nb 0.1", "b 0.9\na 0.1"),
        ("a\nb", "a"),
        ("a", "a\n...\nb"),
        ("a\nb", "...\nb\n...\na\n..."),
    ],
)
def test_other_output_fails(run_page, printed, shown):
    with pytest.raises(runner.TutorialError, match=r"page\.md:\d+: the output differs"):
        run_page(page_of(printed, shown))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```bash\nfalse\ntrue\n```", "the block failed"),
        ("```python\n1 / 0\n```", "ZeroDivisionError"),
        ("```yaml\na: 1\n```", "cannot run"),
        ('![A plot](page.md "a.png")', "no block draws"),
        ("![A plot](page.md)", "no block draws"),
        ('```bash\ntouch a.png\n```\n![A plot](shown.png "a.png")', "shown.png is missing"),
    ],
)
def test_a_broken_block_or_picture_fails(run_page, text, complaint):
    with pytest.raises(runner.TutorialError, match=complaint):
        run_page(text)


def test_update_rewrites_output_and_keeps_the_gaps(run_page):
    printed = "a\ngain 0.7\nb"
    for shown, updated in ("...\ngain 0.1\n...", "...\ngain 0.7\n..."), ("...\nloss", printed):
        assert run_page(page_of(printed, shown), update=True) == page_of(printed, updated)


def test_update_copies_the_pictures(run_page, tmp_path):
    run_page('```yaml\n# Save as out/a.png\n```\n![A plot](shown.png "out/a.png")', update=True)
    assert (tmp_path / "shown.png").read_text() == "# Save as out/a.png\n"
