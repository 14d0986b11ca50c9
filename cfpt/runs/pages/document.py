"""A page of HTML. Whatever text it is given stays text."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cfpt.runs.pages.figures import Interval, drop_layout_engine, forest_plot

# Every rule is under .cfpt, so that a notebook's own page keeps its looks.
_STYLE = """
{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:62rem;margin:2rem auto}
{padding:0 1rem}
h1{margin-bottom:0}
h2{font-size:1.2rem;margin:2.2rem 0 .6rem;break-after:avoid}
img{max-width:100%}
section{break-inside:avoid}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;display:block;overflow-x:auto}
:is(td,th){padding:.25rem .7rem;text-align:left;vertical-align:top;border-bottom:1px solid #ddd}
tr{break-inside:avoid}
.wide{font-size:12px}
.wide :is(td,th){padding:.2rem .35rem}
:is(p,pre){white-space:pre-wrap;overflow-wrap:anywhere}
pre{font-size:13px}
.caption{color:#555}
summary{font-weight:600;cursor:pointer;margin-top:1.2rem}
.verdict{border-left:8px solid #777;background:#f4f4f4;padding:.4rem 1.2rem;margin-top:1.2rem}
.verdict h2{font-size:1.35rem;margin:.7rem 0}
.good{border-color:#117733;background:#eef7f0}
.wary{border-color:#d98200;background:#fdf5e6}
"""
_PRINT = """@media print{.cfpt{font-size:10.5pt;margin:0;max-width:none}
.cfpt table{display:table}.cfpt details:not([open]){display:none}}"""
_DPI = 170
_MANY_COLUMNS = 6


class Document:
    """`name`, `numbers` and `in_terminal` are for a subclass that also writes files and text."""

    def __init__(self) -> None:
        self._html: list[str] = []

    def figure(
        self,
        name: str,
        figure: Figure,
        title: str,
        caption: str,
        numbers: pd.DataFrame | None = None,
    ) -> bytes:
        png = io.BytesIO()
        _fix_layout(figure)
        figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        width = round(figure.get_figwidth() * 110)
        self._section(title, caption, f'<img alt="{escape(title)}" width="{width}" src="{source}">')
        return png.getvalue()

    def forest(
        self,
        name: str,
        rows: Sequence[tuple[str, Interval, str]],
        label: str,
        title: str,
        caption: str,
    ) -> None:
        """A line for each name, interval and colour, from the top down, over the axis `label`."""
        numbers = pd.DataFrame(
            [(each, *interval) for each, interval, _ in rows],
            columns=["name", "gain", "low", "high"],
        )
        figure = forest_plot(numbers, [color for _, _, color in rows], label)
        self.figure(name, figure, title, caption, numbers)

    def table(
        self, name: str, table: pd.DataFrame, title: str, caption: str, in_terminal: bool = True
    ) -> None:
        self._section(title, caption, _html_table(cells_of(table)))

    def note(self, text: str, title: str = "", in_terminal: bool = True) -> None:
        self._section(title, "", f"<p>{escape(text)}</p>")

    def say(self, text: str) -> None:
        """For the terminal alone."""

    def listing(self, title: str, text: str, in_terminal: bool = False) -> None:
        """Text whose lines and indents matter."""
        self._section(title, "", f"<pre>{escape(text)}</pre>")

    def verdict(self, tone: str, question: str, headline: str, paragraphs: list[str]) -> None:
        body = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs)
        opening = f"<p>{escape(question)}</p>" * bool(question) + f"<h2>{escape(headline)}</h2>"
        self._html.append(f'<div class="verdict {tone}">{opening}{body}</div>')

    @contextmanager
    def folded(self, title: str) -> Iterator[None]:
        """Left out if nothing goes in it."""
        start = len(self._html)
        yield
        if len(self._html) > start:
            self._html.insert(start, f"<details><summary>{escape(title)}</summary>")
            self._html.append("</details>")

    def html(self, title: str, footer: str = "") -> str:
        rules = "".join(f".cfpt {rule}" for rule in _STYLE.strip().splitlines())
        return (
            f"<style>{rules}{_PRINT}</style><div class=cfpt><h1>{escape(title)}</h1>"
            "<p>Research software, not for treating patients.</p>"
            f"{''.join(self._html)}<hr><p><small>{escape(footer)}</small></p></div>"
        )

    def _section(self, title: str, caption: str, body: str) -> None:
        heading = f"<h2>{escape(title)}</h2>" * bool(title)
        below = f"<p class=caption>{escape(caption)}</p>" * bool(caption)
        self._html.append(f"<section>{heading}{body}{below}</section>")


def _fix_layout(figure: Figure) -> None:
    """A figure that has a layout engine, even "none", is drawn twice for every file."""
    if engine := figure.get_layout_engine():
        FigureCanvasAgg(figure)
        figure.set_dpi(_DPI)
        engine.execute(figure)
    drop_layout_engine(figure)


def cells_of(table: pd.DataFrame) -> list[list[str]]:
    rows = table.fillna("").itertuples(index=False)
    return [list(map(str, row)) for row in (table.columns, *rows)]


def _html_table(cells: list[list[str]]) -> str:
    # A line may break before an interval, but not within it.
    table = pd.DataFrame(cells[1:], columns=cells[0]).replace(
        r"(?<=\d,) (?=[+-]\d)", "\xa0", regex=True
    )
    is_wide = len(cells[0]) > _MANY_COLUMNS
    return table.to_html(index=False, border=0, classes="wide" if is_wide else None)
