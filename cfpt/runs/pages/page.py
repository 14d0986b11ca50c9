"""Collects a run's figures and tables: each as its own files, and all in one report.html."""

import io
import json
import re
import textwrap
from html import escape
from itertools import accumulate
from typing import Any

import pandas as pd
import tabulate
from matplotlib.figure import Figure

from cfpt.data.files import write_atomically, write_csv
from cfpt.runs.pages.document import Document, cells_of
from cfpt.runs.pages.printing import for_print
from cfpt.runs.records import COMPARISONS, HEADLINE, SELECTION, slug
from cfpt.runs.results import Results

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
_WIDTH, _NARROW = 100, 80  # Of text in the terminal.
_SENTENCE = 40
tabulate.MIN_PADDING = 0  # Or each short column would widen a line of the terminal by two.


class Page(Document):
    def __init__(self, results: Results) -> None:
        super().__init__()
        self._results = results
        self._folder = results.directory / "figures"
        self.text: list[str] = []  # The tables and notes, for the terminal.
        self.is_for_print = bool(results.manifest["options"].get("print"))
        self.comparisons: list[pd.DataFrame] = []
        self.selections: list[pd.DataFrame] = []
        self.headline: dict[str, float | str] = {}  # Of the whole command, for MLflow.
        self._numbers: dict[str, pd.DataFrame] = {}  # Of each figure.
        self._tables: set[str] = set()

    def figure(
        self,
        name: str,
        figure: Figure,
        title: str,
        caption: str,
        numbers: pd.DataFrame | None = None,
    ) -> bytes:
        """`numbers` is the table that it was drawn from, and becomes its CSV file. Without dates,
        the same results give the same bytes."""
        if self.is_for_print:
            for_print(figure)
        png, pdf = super().figure(name, figure, title, caption), io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        write_atomically(self._folder / f"{slug(name)}.png", png)
        write_atomically(self._folder / f"{slug(name)}.pdf", pdf.getvalue())
        if numbers is not None:
            self._numbers[slug(name)] = numbers.reset_index(drop=not any(numbers.index.names))
        return png

    def table(
        self,
        name: str,
        table: pd.DataFrame,
        title: str,
        caption: str,
        in_terminal: bool = True,
        numbers: pd.DataFrame | None = None,
    ) -> None:
        """Also saved as Markdown, LaTeX and CSV. The last has `numbers`, if they are given."""
        super().table(name, table, title, caption)
        table, cells = table.fillna("").rename_axis(columns=None), cells_of(table)
        self._tables.add(slug(name))
        numbers = _with_numbers(table) if numbers is None else numbers
        write_csv(self._folder / f"{slug(name)}.csv", numbers)
        write_atomically(self._folder / f"{slug(name)}.md", _markdown(cells))
        write_atomically(self._folder / f"{slug(name)}.tex", _latex(cells))
        if in_terminal:
            lines = _aligned(cells)
            width = _NARROW if max(map(len, lines.splitlines())) <= _NARROW else _WIDTH
            self.text.append(f"\n{title}\n{lines}\n{_filled(caption, width)}")

    def note(self, text: str, title: str = "", in_terminal: bool = True) -> None:
        super().note(text, title)
        if in_terminal:
            self.text.append(f"\n{title}\n" * bool(title) + _filled(text))

    def say(self, text: str) -> None:
        self.text.append(_filled(text, _NARROW))

    def listing(self, title: str, text: str, in_terminal: bool = False) -> None:
        super().listing(title, text)
        if in_terminal:
            self.text.append(f"\n{_filled(text)}")

    def verdict(self, tone: str, question: str, headline: str, paragraphs: list[str]) -> None:
        super().verdict(tone, question, headline, paragraphs)
        rule = "=" * _WIDTH
        texts = filter(None, (question, headline, *paragraphs))
        self.text += [f"\n{rule}", *map(_filled, texts), rule]

    def save(self) -> None:
        for name, numbers in self._numbers.items():
            write_csv(self._folder / f"{name}{'_figure' * (name in self._tables)}.csv", numbers)
        for name, tables in (COMPARISONS, self.comparisons), (SELECTION, self.selections):
            if tables:
                write_csv(self._results.directory / name, pd.concat(tables))
        if self.headline:
            write_atomically(
                self._results.directory / HEADLINE, json.dumps(self.headline, indent=1)
            )
        manifest = self._results.manifest
        title = f"cfpt: {manifest['name']}"
        versions = ", ".join(f"{name} {number}" for name, number in manifest["versions"].items())
        write_atomically(
            self._results.directory / "report.html",
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
            f"{self.html(title, versions)}</html>\n",
        )


def _with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """For a spreadsheet: `+0.4 [+0.3, +0.5]` becomes three columns of numbers."""
    columns = {}
    for name, cells in table.items():
        parts = (
            cells.astype(str).str.extract(r"^([+-][\d.]+)(?: \[(\S+), (\S+)\])?\??$").astype(float)
        )
        columns[name] = parts[0].astype(object).where(parts[0].notna(), cells.replace("n/a", ""))
        if parts[1].notna().any():
            columns |= {f"{name} low": parts[1], f"{name} high": parts[2]}
    return pd.DataFrame(columns)


def _filled(text: str, width: int = _WIDTH) -> str:
    lines = (textwrap.fill(line, width, break_on_hyphens=False) for line in text.splitlines())
    return "\n".join(lines)


def _aligned(cells: list[list[str]]) -> str:
    """A last column of sentences is wrapped within itself, and other columns that do not fit
    follow in a table of their own."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    fitting = max(sum(end <= _WIDTH + 2 for end in accumulate(width + 2 for width in widths)), 2)
    if fitting < len(widths) - (widths[-1] > _SENTENCE):
        rest = [[row[0], *row[fitting:]] for row in cells]
        rest = [row for row in rest if any(row[1:])]
        return f"{_aligned([row[:fitting] for row in cells])}\n\n{_aligned(rest)}"
    room = max(_WIDTH - sum(width + 2 for width in widths[:-1]), _SENTENCE)
    most = [None] * (len(widths) - 1) + [room]
    return _tabulated(cells, "simple", maxcolwidths=most if len(cells) > 1 else None)


def _markdown(cells: list[list[str]]) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\|*`]|(?<=\])\()", r"\\\1", escape(" ".join(cell.split()), quote=False))

    return _tabulated([list(map(text, row)) for row in cells], "github") + "\n"


def _tabulated(cells: list[list[str]], form: str, **options: Any) -> str:
    return tabulate.tabulate(cells[1:], cells[0], form, disable_numparse=True, **options)


def _latex(cells: list[list[str]]) -> str:
    def text(cell: str) -> str:
        safe = re.sub(r"[\\~^<>|\[\]&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), cell)
        return re.sub(r"-(?=\d\.\d)", "$-$", safe)

    header, *body = (" & ".join(map(text, row)) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{{'l' * len(cells[0])}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
