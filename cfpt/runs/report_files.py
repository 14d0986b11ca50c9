"""Turn a directory's records into results.csv, the terminal summary, figures and report.html."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import matplotlib
from fontTools import subset

from cfpt.data.files import write_csv
from cfpt.errors import InputError
from cfpt.names import figure_path
from cfpt.runs.experiments import ranking
from cfpt.runs.experiments.settings import is_simulated
from cfpt.runs.pages.page import Page
from cfpt.runs.pages.style import RC
from cfpt.runs.results import Results

_MOST_NAMED = 10
_SWEEPS = "sweep", "benchmark"

# A PDF places each glyph itself, yet trimming a font's layout tables takes longer than drawing.
getattr(subset.Options, "_drop_tables_default", []).extend(["GSUB", "GPOS", "GDEF", "MATH", "kern"])
logging.getLogger("fontTools").setLevel(logging.WARNING)  # It would log every font of every PDF.


def _figure_module(name: str) -> ModuleType:
    try:
        return import_module(figure_path(name))
    except ModuleNotFoundError as error:
        raise InputError(
            f"The experiment's figure {name} cannot be imported ({error}). Name one that a "
            "built-in experiment uses, or give a module's full dotted name."
        ) from None


def check_figures(parts: dict[str, dict], from_dir: str | None) -> None:
    """A figure module may have `check(from_dir, is_alone)`, to refuse before any fit."""
    for part in parts.values():
        if check := getattr(_figure_module(part["figure"]), "check", None):
            check(from_dir, len(parts) == 1)


def report(results: Results) -> str:
    """Reads saved results only. Returns the summary for the terminal."""
    write_csv(results.directory / "results.csv", results.table())
    page = Page(results)
    _name_what_is_absent(results, page)
    with matplotlib.rc_context(RC), _telling_of_fonts(page):
        for name, part in results.manifest["parts"].items():
            saved, module = results.part(name), _figure_module(part["figure"])
            if getattr(module, "NEEDS_SIMULATOR", False) and not is_simulated(saved.rows):
                module = _figure_module("comparison")
                if len(saved.rows):
                    page.note(f"The figure of {name} needs a simulator, so a comparison stands in.")
            if len(saved.rows) or not part["members"]:
                ranked = len(page.comparisons)
                module.draw(saved, page)
                if (
                    part["members"][1:]
                    and not page.comparisons[ranked:]
                    and is_simulated(saved.rows)
                ):
                    ranking.record(saved, page)
                if len(saved.rows) and (part["figure"] in _SWEEPS or "rank_by" in saved.rows):
                    _figure_module("choosing").draw(saved, page)
            else:
                page.note(f"Skipped {name}: none of its fits has a result.")
    page.save()
    return "\n".join(page.text)


@contextmanager
def _telling_of_fonts(page: Page) -> Iterator[None]:
    """Matplotlib would warn of each character in each figure, and name no fix."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph|Matplotlib currently does not support")
        yield
    lacking: dict[str, None] = {}
    for each in caught:
        if glyph := re.match(r"Glyph (\d+)", text := str(each.message)):
            lacking[chr(int(glyph[1]))] = None
        elif not text.startswith("Matplotlib currently does not support"):
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    if lacking:
        page.note(
            f"The figures show boxes for characters that their font lacks, such as "
            f"{next(iter(lacking))!r}. Install a font that has them, write `font.family: DejaVu "
            "Sans, THAT FONT` in a file named matplotlibrc here, and run `cfpt report` on this run."
        )


def _name_what_is_absent(results: Results, page: Page) -> None:
    for reason in results.manifest["skipped"]:
        page.note(f"Skipped {reason}", in_terminal=False)  # It was said before the fits.
    if missing := set(results.missing()):
        names = [p["name"] for p in results.points.values() if missing.intersection(p["units"])]
        more = f", and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        page.note(
            f"Fits that failed or were not reached, and are left out: {len(missing):,}. They are "
            f"of {'; '.join(names[:_MOST_NAMED])}{more}."
        )
