"""What a state or action column holds, over the steps of every log at hand."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, RowMask
from cfpt.clinic.logs.columns.names import matching, names_an_id, words_of
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.rows.timeline import Timeline

FEW, MANY = 8, 20  # Distinct values.
_OF_AMOUNTS = re.compile(r"\b(age|years?|months|weeks|days|score|count)\b")
_OF_LABELS = re.compile(r"\b(cell|node|site|ward|unit|clinic|hospital|cent(er|re)|group|no|nr)$")
_GAPS = r"^(\.|-+|\?|None|none|na|missing)$"


def decimal_of(column: LogColumn, cells: LogCells) -> tuple[str, bool]:
    """A column's own decimal mark, and whether it is in doubt."""
    if cells.file.decimal or names_an_id(column.name):
        return cells.decimal, False
    delimiter = ";" if cells.usual_decimal == "," else ","
    shown, doubtful = values.decimal_mark([values.sample(column)], delimiter)
    return shown or cells.decimal, bool(doubtful) and not cells.shown_decimal


def measurements(column: LogColumn, cells: LogCells, used: RowMask) -> values.Numbers:
    decimal, is_doubtful = decimal_of(column, cells)
    if is_doubtful:
        values.refuse_doubtful(column, cells.site)
    if np.isinf(values.parse(column, decimal)).any():
        used = used & ~values.matches(column.distinct, _GAPS)[column.codes]
    fix = (
        "Correct the cell, give it a number or null with env.relabel, or read the column as "
        "labels with env.columns.discrete."
    )
    return values.numbers(column, decimal, used, fix)


@dataclass(frozen=True, eq=False)
class Profile:
    timelines: Sequence[Timeline]
    role: str
    place: int

    @property
    def columns(self) -> list[LogColumn]:
        return [timeline.cells.roles[self.role][self.place] for timeline in self.timelines]

    @property
    def name(self) -> str:
        return self.columns[-1].name

    def is_among(self, names: Sequence[str]) -> bool:
        return any(matching([self.name, self.name.rstrip("0123456789")], name) for name in names)

    @cached_property
    def numbers(self) -> values.Numbers:
        """At each step: NaN where empty, infinity where not a number."""
        return np.concatenate(
            [
                values.parse(column, decimal_of(column, timeline.cells)[0])[timeline.steps]
                for column, timeline in zip(self.columns, self.timelines, strict=True)
            ]
        )

    @cached_property
    def distinct(self) -> values.Numbers:
        """Empty for a column of text. The first steps are enough to show a continuous one."""
        distinct = pd.unique(self.numbers[:5000])
        distinct = distinct if len(distinct) > 500 else pd.unique(self.numbers)
        distinct = np.sort(distinct[np.isfinite(distinct)])
        if not (is_text := np.isinf(self.numbers)).any():
            return distinct
        texts = sum(len(column.distinct) for column in self.columns)
        is_numeric = len(distinct) > FEW and (is_text.mean() < 0.2 or len(distinct) > 0.4 * texts)
        return distinct if is_numeric else distinct[:0]

    @property
    def fractions(self) -> int:
        return int((self.distinct % 1 != 0).sum())

    @property
    def is_fractional(self) -> bool:
        steps = max(len(timeline.steps) for timeline in self.timelines)
        return self.fractions > min(MANY, max(steps // 2, 5))

    @property
    def is_id(self) -> bool:
        return names_an_id(self.name) and not self.is_fractional

    @property
    def counts_levels(self) -> bool:
        """Whether it runs 0, 1, 2 and so on, as numbered levels do and a heart rate does not."""
        distinct = self.distinct
        return not self.fractions and -1 <= distinct[0] <= 1 and distinct[-1] < 1.5 * len(distinct)

    def is_amount(self, is_single: bool) -> bool:
        """Whether whole numbers measure something. Over several decisions they may be the ids of a
        simulator's states, which count from 0 or leave wide gaps."""
        is_dense = np.ptp(self.distinct) < 2 * len(self.distinct) and self.distinct[0] > 1
        is_named = bool(_OF_AMOUNTS.search(words_of(self.name)))
        is_label = self.counts_levels or _OF_LABELS.search(words_of(self.name))
        return is_named or (not is_label and bool(is_single or is_dense))
