"""Run the tutorials, and check that each page shows what really happens.

    python docs/tutorials/run.py [--update] [PAGE ...]

A page's code blocks run in order, in an empty folder:

- A block whose first line is `# Save as NAME` is written to that file.
- Any other `bash` or `python` block runs in a process of its own.
- A `text` block is the standard output of the block before it, so it has no progress bars. A
  line of `...` stands for lines that are left out.
- A picture's title names the file that the run must draw: `![words](../figures/a.png "out/a.png")`.

`--update` rewrites the output and the pictures. It keeps each `...` if only numbers have changed.
Otherwise it writes the block's whole output, for you to shorten.
"""

import argparse
import difflib
import math
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

PAGES = sorted(Path(__file__).parent.glob("*.md"))
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<body>.*?)^```$", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r'!\[[^\]]*\]\((?P<shown>[^\s)]+)(?:\s+"(?P<drawn>[^"]*)")?\)')
SAVE_AS = re.compile(r"# Save as (\S+)\n")
NUMBER = re.compile(r"(?<![\w=.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?")  # Not a setting, as in w=0.8.
RUN_KEY = re.compile(r"-[0-9a-f]{10}\b")  # In a run's path. It changes with the code.
PROGRAMS = {"bash": ["bash", "-e", "-o", "pipefail", "-c"], "python": [sys.executable, "-c"]}
GAP = "..."

Agree = Callable[[float, float], bool]


class TutorialError(Exception):
    """A page is not true."""


def run(page: Path, folder: Path, *, update: bool = False) -> None:
    """Run the page in `folder`. Check its output and pictures, or with `update` rewrite them."""
    text = page.read_text(encoding="utf-8")
    printed: list[str] = []

    def visit(block: re.Match[str]) -> str:
        nonlocal printed
        line = text.count("\n", 0, block.start()) + 1
        where = f"{page.name}:{line}"
        if block["language"] != "text":
            printed = _execute(block["language"], block["body"], folder, where)
            return block[0]
        shown = block["body"].splitlines()
        if update:
            lines = _excerpt(shown, printed, lambda a, b: True) or printed
            return "\n".join(["```text", *lines, "```"])
        if _excerpt(shown, printed, _close) is None:
            changes = difflib.unified_diff(shown, printed, "shown", "printed", lineterm="")
            raise TutorialError("\n".join([f"{where}: the output differs; see --update", *changes]))
        return block[0]

    rewritten = BLOCK.sub(visit, text)
    for picture in PICTURE.finditer(text):
        shown, drawn = page.parent / picture["shown"], folder / (picture["drawn"] or "")
        if not drawn.is_file():
            raise TutorialError(f"{page.name}: no block draws the file named in {picture[0]}")
        if update:
            shutil.copyfile(drawn, shown)
        elif not shown.is_file():
            raise TutorialError(f"{page.name}: {picture['shown']} is missing; see --update")
    if update:
        page.write_text(rewritten, encoding="utf-8")


def _execute(language: str, code: str, folder: Path, where: str) -> list[str]:
    if name := SAVE_AS.match(code):
        (folder / name[1]).parent.mkdir(parents=True, exist_ok=True)
        (folder / name[1]).write_text(code, encoding="utf-8")
        return []
    if language not in PROGRAMS:
        raise TutorialError(f"{where}: cannot run a block of {language or 'no language'}")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    # A tutorial's runs do not belong on your MLflow server.
    variables = {key: value for key, value in os.environ.items() if not key.startswith("MLFLOW_")}
    done = subprocess.run(
        [*PROGRAMS[language], code],
        cwd=folder,
        env=variables | {"PATH": path},
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        raise TutorialError(f"{where}: the block failed\n{code}{done.stdout}{done.stderr}")
    output = done.stdout.replace(f"{folder.resolve()}{os.sep}", "")
    return [line.rstrip() for line in output.strip("\n").splitlines()]


def _excerpt(shown: list[str], printed: list[str], agree: Agree) -> list[str] | None:
    """The printed lines that `shown` quotes, with its gaps, or None if it misquotes them."""
    if not shown:
        return None if printed else []
    if shown[0] == GAP:
        for skipped in range(len(printed) + 1):
            if (rest := _excerpt(shown[1:], printed[skipped:], agree)) is not None:
                return [GAP, *rest]
        return None
    size = shown.index(GAP) if GAP in shown else len(shown)
    if not _same(shown[:size], printed[:size], agree):
        return None
    rest = _excerpt(shown[size:], printed[size:], agree)
    return None if rest is None else printed[:size] + rest


def _same(shown: list[str], printed: list[str], agree: Agree) -> bool:
    """In any order, since on another machine two close rows of a ranking may swap."""
    ours, theirs = (sorted(map(_parsed, lines)) for lines in (shown, printed))
    return len(ours) == len(theirs) and all(
        words == other_words and all(map(agree, numbers, other_numbers))
        for (words, numbers), (other_words, other_numbers) in zip(ours, theirs, strict=True)
    )


def _parsed(line: str) -> tuple[list[str], list[float]]:
    """A line's words and its numbers, whatever the widths of a table's columns."""
    line = re.sub(r"--+", "--", RUN_KEY.sub("", line))
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
    return NUMBER.sub("#", line).split(), numbers


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.03, abs_tol=0.01)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    parser.add_argument("--update", action="store_true", help="rewrite the output and pictures")
    options = parser.parse_args()
    for page in options.pages:
        with tempfile.TemporaryDirectory() as folder:
            try:
                run(page, Path(folder), update=options.update)
            except TutorialError as error:
                sys.exit(str(error))
        print(f"{page.name}: {'updated' if options.update else 'ok'}")


if __name__ == "__main__":
    main()
