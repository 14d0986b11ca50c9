"""Collects a run's figures and tables: each as its own files, and all in one report.html."""

import base64
import io
import re
import textwrap
from html import escape
from itertools import accumulate

import pandas as pd
from matplotlib.figure import Figure

from cfpt.runs.results import Results, slug
from cfpt.storage.files import write_atomically, write_csv

_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;max-width:62rem;margin:2rem auto;padding:0 1rem}
h1{margin-bottom:0}h2{font-size:1.2rem;margin:2.2rem 0 .6rem}img{max-width:100%}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;display:block;overflow-x:auto}
td,th{padding:.25rem .7rem;text-align:left;vertical-align:top;border-bottom:1px solid #ddd}
.wide{font-size:12px}.wide td,.wide th{padding:.2rem .35rem}
p,pre{white-space:pre-wrap;overflow-wrap:anywhere}pre{font-size:13px}.caption{color:#555}
.verdict{border-left:8px solid #777;background:#f4f4f4;padding:.4rem 1.2rem;margin-top:1.2rem}
.verdict h2{font-size:1.35rem;margin:.7rem 0}.good{border-color:#117733;background:#eef7f0}
.wary{border-color:#d98200;background:#fdf5e6}
"""
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
_DPI = 170
_MANY_COLUMNS = 6
_WIDTH = 100  # Of text in the terminal.
_SENTENCE = 40


class Page:
    def __init__(self, results: Results) -> None:
        self._results = results
        self._folder = results.directory / "figures"
        self._html: list[str] = []
        self.text: list[str] = []  # The tables and notes, for the terminal.

    def figure(self, name: str, figure: Figure, title: str, caption: str) -> None:
        """Without dates in the files, the same results give the same bytes."""
        png, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(png, format="png", dpi=_DPI)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        write_atomically(self._folder / f"{slug(name)}.png", png.getvalue())
        write_atomically(self._folder / f"{slug(name)}.pdf", pdf.getvalue())
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        width = round(figure.get_figwidth() * 110)
        self._section(title, caption, f'<img alt="{escape(title)}" width="{width}" src="{source}">')

    def table(
        self, name: str, table: pd.DataFrame, title: str, caption: str, in_terminal: bool = True
    ) -> None:
        """Also saved as CSV, Markdown and LaTeX."""
        table = table.fillna("").rename_axis(columns=None)
        cells = [list(map(str, row)) for row in (table.columns, *table.itertuples(index=False))]
        write_csv(self._folder / f"{slug(name)}.csv", _with_numbers(table))
        write_atomically(self._folder / f"{slug(name)}.md", _markdown(cells))
        write_atomically(self._folder / f"{slug(name)}.tex", _latex(cells))
        self._section(title, caption, _html_table(cells))
        if in_terminal:
            self.text.append(f"\n{title}\n{_aligned(cells)}\n{_filled(caption)}")

    def note(self, text: str) -> None:
        self._html.append(f"<p>{escape(text)}</p>")
        self.text.append(_filled(text))

    def listing(self, title: str, text: str, in_terminal: bool = False) -> None:
        """Text whose lines and indents matter."""
        self._html.append(f"<h2>{escape(title)}</h2><pre>{escape(text)}</pre>")
        if in_terminal:
            self.text.append(f"\n{_filled(text)}")

    def verdict(self, tone: str, headline: str, paragraphs: list[str]) -> None:
        body = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs)
        self._html.append(f'<div class="verdict {tone}"><h2>{escape(headline)}</h2>{body}</div>')
        rule = "=" * _WIDTH
        self.text += [f"\n{rule}", *map(_filled, (headline, *paragraphs)), rule]

    def _section(self, title: str, caption: str, body: str) -> None:
        self._html.append(f"<h2>{escape(title)}</h2>{body}<p class=caption>{escape(caption)}</p>")

    def save(self) -> None:
        manifest = self._results.manifest
        title = escape(f"cfpt: {manifest['name']}")
        versions = ", ".join(f"{name} {number}" for name, number in manifest["versions"].items())
        write_atomically(
            self._results.directory / "report.html",
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
            f"<style>{_STYLE}</style><h1>{title}</h1>"
            "<p>Research software, not for treating patients.</p>"
            f"{''.join(self._html)}<hr><p><small>{escape(versions)}</small></p></html>\n",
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


def _filled(text: str) -> str:
    lines = (textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in text.splitlines())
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
    indent = sum(widths[:-1]) + 2 * len(widths[:-1])
    widths[-1] = min(widths[-1], max(_WIDTH - indent, _SENTENCE))
    rows = [cells[0], ["-" * width for width in widths], *cells[1:]]
    lines = []
    for *start, last in rows:
        wrapped = f"\n{' ' * indent}".join(textwrap.wrap(last, widths[-1]))
        lines.append("  ".join([*map(str.ljust, start, widths), wrapped]).rstrip())
    return "\n".join(lines)


def _html_table(cells: list[list[str]]) -> str:
    def row(tag: str, texts: list[str]) -> str:
        # A line may break before an interval, but not within it.
        kept = (re.sub(r"(?<=\d,) (?=[+-]\d)", "&nbsp;", escape(text)) for text in texts)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in kept) + "</tr>"

    body = row("th", cells[0]) + "".join(row("td", each) for each in cells[1:])
    return f"<table{' class=wide' * (len(cells[0]) > _MANY_COLUMNS)}>{body}</table>"


def _markdown(cells: list[list[str]]) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\|*`]|(?<=\])\()", r"\\\1", escape(" ".join(cell.split()), quote=False))

    rows = [list(map(text, row)) for row in cells]
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _latex(cells: list[list[str]]) -> str:
    def text(cell: str) -> str:
        safe = re.sub(r"[\\~^<>|\[\]&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), cell)
        return re.sub(r"-(?=\d\.\d)", "$-$", safe)

    header, *body = (" & ".join(map(text, row)) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{{'l' * len(cells[0])}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
