"""Collects a run's figures and tables: each as its own files, and all in one report.html."""

import base64
import io
import re
import textwrap
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from cfpt.runs.results import Results, slug
from cfpt.storage.files import write_atomically, write_csv

_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:70rem;margin:2rem auto;padding:0 1rem}"
    "img{max-width:100%}table{border-collapse:collapse;font-variant-numeric:tabular-nums;"
    "display:block;overflow-x:auto}td,th{padding:.2rem .7rem;text-align:left;white-space:nowrap;"
    "border-bottom:1px solid #ddd}p{white-space:pre-wrap}"
)
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
_DPI = 170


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

    def table(self, name: str, table: pd.DataFrame, title: str, caption: str) -> None:
        """Also shown in the terminal, and saved as CSV, Markdown and LaTeX."""
        table = table.fillna("").rename_axis(columns=None)
        cells = [list(map(str, row)) for row in (table.columns, *table.itertuples(index=False))]
        write_csv(self._folder / f"{slug(name)}.csv", _with_numbers(table))
        write_atomically(self._folder / f"{slug(name)}.md", _markdown(cells))
        write_atomically(self._folder / f"{slug(name)}.tex", _latex(cells))
        self._section(title, caption, table.to_html(index=False, border=0, escape=True))
        self.text.append(
            f"\n{title}\n{_aligned(cells)}\n{textwrap.fill(caption, 100, break_on_hyphens=False)}"
        )

    def note(self, text: str) -> None:
        self._html.append(f"<p>{escape(text)}</p>")
        self.text.append(
            "\n".join(
                textwrap.fill(line, 100, break_on_hyphens=False) for line in text.splitlines()
            )
        )

    def _section(self, title: str, caption: str, body: str) -> None:
        self._html.append(f"<h2>{escape(title)}</h2>{body}<p>{escape(caption)}</p>")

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
        parts = cells.astype(str).str.extract(r"^([+-][\d.]+)(?: \[(\S+), (\S+)\])?$").astype(float)
        columns[name] = parts[0].astype(object).where(parts[0].notna(), cells.replace("n/a", ""))
        if parts[1].notna().any():
            columns |= {f"{name} low": parts[1], f"{name} high": parts[2]}
    return pd.DataFrame(columns)


def _aligned(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = [cells[0], ["-" * width for width in widths], *cells[1:]]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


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
