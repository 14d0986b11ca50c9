"""A file's cells, whatever saved them. Every cell keeps its row number."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from cfpt.errors import InputError

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
RowMask = Bool[np.ndarray, " rows"]
Positions = Int[np.ndarray, " chosen"]


@dataclass(frozen=True, eq=False)
class LogColumn:
    """Each row's cell is `texts[codes[row]]`, so each distinct text is interpreted once.

    `cells` holds text, numbers or times. `stored` has the codes behind a file's value labels.
    """

    file: str
    name: str
    cells: pa.Array
    row_numbers: Int[np.ndarray, " rows"]
    stored: "LogColumn | None" = None
    has_numbers: bool = False  # Text of which some was stored as numbers, and written with a dot.
    parsed: dict = field(default_factory=dict, init=False, repr=False)

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.cells.type) or pa.types.is_large_string(self.cells.type)

    @cached_property
    def _encoded(self) -> pa.DictionaryArray:
        return self.cells.dictionary_encode(null_encoding="encode")

    @cached_property
    def codes(self) -> Int[np.ndarray, " rows"]:
        return self._encoded.indices.to_numpy()

    @cached_property
    def distinct(self) -> pa.Array:
        """`texts`, for Arrow to work on."""
        values = self._encoded.dictionary
        if pa.types.is_duration(values.type):
            values = pa.array(seconds_of(values))
        if pa.types.is_floating(values.type):
            values = pa.array(["" if v is None or v != v else str(v) for v in values.to_pylist()])
        return pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null(""))

    @cached_property
    def texts(self) -> list[str]:
        return self.distinct.to_pylist()

    @property
    def as_text(self) -> pa.Array:
        return self.distinct.take(self.codes)

    def take(self, rows: Positions) -> "LogColumn":
        """A position of -1 gives an empty cell."""
        return replace(
            self,
            cells=self.cells.take(pa.array(rows, mask=rows < 0)),
            row_numbers=self.row_numbers[rows],
            stored=self.stored and self.stored.take(rows),
        )

    def with_texts(self, texts: Sequence[str]) -> "LogColumn":
        """The column with each of `self.texts` replaced."""
        cells = pa.array(texts, pa.string()).take(self.codes)
        has_numbers = self.has_numbers or not self.is_text
        return replace(self, cells=cells, stored=None, has_numbers=has_numbers)

    def error(self, row: int, problem: str) -> InputError:
        """`problem` may hold `{}` for the cell's text."""
        problem = problem.replace("{}", repr(self.texts[self.codes[row]][:60]), 1)
        return InputError(
            f"{self.file}, row {self.row_numbers[row]}, column {self.name}: {problem}"
        )

    def refuse(self, rows: RowMask, problem: str) -> None:
        if rows.any():
            raise self.error(int(rows.argmax()), problem)


@dataclass(frozen=True, eq=False)
class LogTable:
    name: str
    columns: list[LogColumn]
    delimiter: str = ""  # Empty unless the file is text.
    empty_rows: int = 0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # What was passed over, and how events were used.
    # What a layout worked out for each row, under roles in brackets that no user can name.
    derived: dict[str, list[LogColumn]] = field(default_factory=dict)

    @property
    def header(self) -> list[str]:
        return [column.name for column in self.columns]

    def with_numbers(self, titles: Iterable[str]) -> "LogTable":
        """These columns are text only because some of their cells are."""
        mixed = {title.strip() for title in titles}
        columns = [replace(c, has_numbers=True) if c.name in mixed else c for c in self.columns]
        return replace(self, columns=columns)


def log_table(
    name: str,
    header: Sequence[str],
    cells: Sequence[pa.Array],
    row_numbers: Int[np.ndarray, " rows"],
    stored: dict[int, pa.Array] | None = None,
) -> LogTable:
    """The table without its empty rows."""
    columns = [
        LogColumn(name, title.strip(), column, row_numbers)
        for title, column in zip(header, cells, strict=True)
    ]
    for place, numbers in (stored or {}).items():
        columns[place] = replace(columns[place], stored=replace(columns[place], cells=numbers))
    empty = np.arange(len(row_numbers), dtype=np.int32)
    for column in columns:
        some = column.cells.take(empty) if len(empty) < len(row_numbers) else column.cells
        if column.is_text:
            some = pc.equal(pc.utf8_trim_whitespace(some), "").fill_null(True)
        else:
            some = some.is_null(nan_is_null=True)
        empty = empty[some.to_numpy(zero_copy_only=False)]
    if len(empty) == len(row_numbers):
        raise InputError(f"{name} has a header but no rows. It needs a row per step.")
    if len(empty):
        filled = np.delete(np.arange(len(row_numbers)), empty)
        columns = [column.take(filled) for column in columns]
    return LogTable(name, columns, empty_rows=len(empty))


def seconds_of(times: pa.Array) -> Float[np.ndarray, " rows"]:
    """Timestamps or durations. NaN where empty."""
    ticks = times.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return ticks / _PER_SECOND[times.type.unit]


def mask(size: int, *positions: Positions) -> RowMask:
    chosen = np.zeros(size, bool)
    chosen[np.concatenate(positions)] = True
    return chosen
