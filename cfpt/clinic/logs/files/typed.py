"""Tables whose columns have types: DataFrames, Parquet and Feather."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfpt.clinic.logs.cells.table import LogTable, log_table
from cfpt.clinic.logs.columns.names import listed
from cfpt.data import limits
from cfpt.errors import InputError

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_LONGEST_LIST = 1000
_UNCONVERTED = (pa.ArrowException, TypeError, ValueError, OverflowError)


def from_parquet(parts: dict[str, bytes], name: str, counted: str) -> LogTable:
    from pyarrow import parquet

    parts = without_metadata(parts)
    try:
        files = {part: parquet.ParquetFile(pa.BufferReader(data)) for part, data in parts.items()}
        rows = sum(file.metadata.num_rows for file in files.values())
        width = max(file.metadata.num_columns for file in files.values())
        limits.check_shape(name, rows, width, counted)
        groups = (f.metadata.row_group(i) for f in files.values() for i in range(f.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        limits.check(f"{name}, unpacked,", "bytes", size, "Drop unused columns.")
        tables = [
            as_episode(_with_partitions(files[part].read(), part), part)
            for part in sorted(files, key=_counted)
        ]
        if len({frozenset(table.column_names) for table in tables}) > 1:
            raise InputError(
                f"{name} holds Parquet files with different columns. Name one file, or the "
                "subfolder with the log's."
            )
        table = (
            tables[0]
            if len(tables) == 1
            else pa.concat_tables(tables, promote_options="permissive")
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Save it again.") from None
    return from_arrow(table, name)


def _counted(part: str) -> tuple[int, str]:
    """Sorts part-2 before part-10, as an episode may run on from one part to the next."""
    return len(part), part


def _with_partitions(table: pa.Table, part: str) -> pa.Table:
    """A folder called site=A stands for a column."""
    for key, _, value in (unquote(folder).partition("=") for folder in part.split("/")[:-1]):
        if value and key not in table.column_names:
            cell = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
            table = table.append_column(key, pa.repeat(cell, len(table)))
    return table


def from_feather(data: bytes, name: str, counted: str) -> LogTable:
    from pyarrow import feather

    try:
        if data.startswith(b"FEA1"):
            return from_arrow(feather.read_table(pa.BufferReader(data)), name)
        if data.startswith(b"ARROW1"):
            reader = pa.ipc.open_file(data)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = reader = pa.ipc.open_stream(data)
        kept, rows, size = [], 0, 0
        for batch in batches:
            kept.append(batch)
            rows, size = rows + len(batch), size + batch.nbytes
            limits.check_shape(f"The start of {name}", rows, batch.num_columns, counted)
            limits.check(f"The start of {name}, unpacked,", "bytes", size, "Drop unused columns.")
        return from_arrow(pa.Table.from_batches(kept, reader.schema), name)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Feather file ({error}). Save it again.") from None


def from_arrow(table: pa.Table, name: str) -> LogTable:
    titles = ("" if t.startswith("__index_level_") else t for t in table.column_names)
    columns = [(t, c.combine_chunks()) for t, c in zip(titles, table.columns, strict=True)]
    return from_arrays(columns, name, len(table), first_row=1)


def from_frame(
    frame: pd.DataFrame,
    name: str,
    first_row: int,
    labels: dict[str, dict] | None = None,
    counted: str = "rows",
) -> LogTable:
    """`labels` names the numbers of some columns, as Stata and SPSS do."""
    limits.check_shape(name, len(frame), frame.shape[1], counted)
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns, stored, mixed = [], {}, []
    unused, merged = [], []
    for place, (title, cells) in enumerate(frame.items()):
        if names := (labels or {}).get(title):
            own = [names.get(code) for code in cells.dropna().unique()]
            if None in own:
                unused += [str(title)] * any(own)
            else:
                merged += [str(title)] * (len(set(own)) < len(own))
                stored[place] = _simple(array_of(cells))
                cells = cells.map(names)
        if pd.api.types.infer_dtype(cells) in ("mixed", "mixed-integer"):
            mixed.append(str(title))
        columns.append((str(title), array_of(cells)))
    notes = [f"value labels passed over, as some codes have none: {listed(unused)}"] * bool(unused)
    notes += [f"codes that share a label are merged: {listed(merged)}"] * bool(merged)
    table = from_arrays(columns, name, len(frame), first_row, stored)
    return replace(table.with_numbers(mixed), notes=tuple(notes))


def array_of(cells: pd.Series) -> pa.Array:
    try:
        array = pa.array(cells, from_pandas=True)
    except _UNCONVERTED:
        array = pa.array(cells.map(str, na_action="ignore").astype(object), from_pandas=True)
    if isinstance(array.type, pa.BaseExtensionType):
        return array_of(cells.astype(object).map(str, na_action="ignore"))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_arrays(
    columns: list[tuple[str, pa.Array]],
    name: str,
    rows: int,
    first_row: int,
    stored: dict[int, pa.Array] | None = None,
) -> LogTable:
    flat = [each for title, cells in columns for each in _flattened(title, cells)]
    header, arrays = [title for title, _ in flat], [_simple(cells) for _, cells in flat]
    return log_table(name, header, arrays, np.arange(rows) + first_row, stored)


def _flattened(title: str, cells: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A vector such as `obs` becomes `obs_0`, `obs_1`, and so on."""
    if pa.types.is_struct(cells.type):
        for field, inner in zip(cells.type, cells.flatten(), strict=True):
            yield from _flattened(f"{title}_{field.name}", inner)
        return
    lengths = (
        pc.list_value_length(cells).drop_null().unique() if isinstance(cells.type, _LISTS) else []
    )
    if len(lengths) != 1 or not 0 < lengths[0].as_py() <= _LONGEST_LIST:
        yield title, cells
        return
    for i in range(length := lengths[0].as_py()):
        yield from _flattened(f"{title}_{i}" if length > 1 else title, pc.list_element(cells, i))


def _simple(cells: pa.Array) -> pa.Array:
    """Text, whole numbers, 64-bit floats, timestamps or durations."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_float64(kind):
        return cells
    if pa.types.is_duration(kind) or pa.types.is_timestamp(kind):
        return cells
    if pa.types.is_decimal(kind):
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64())
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:
        return pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())
    # Through text, a 32-bit 0.1 stays 0.1.
    is_fraction = pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0)
    return text.cast(pa.float64()) if is_fraction else text


OF_A_STEP = ("actions", "rewards", "terminations", "truncations")


def without_metadata(parts: dict[str, bytes]) -> dict[str, bytes]:
    """A MEDS data set has its events under `data`, beside tables about them."""
    roots = {found[1] for part in parts if (found := re.match(r"(|.*/)data/", part))}
    beside = tuple(f"{root}metadata/" for root in roots)
    return {part: data for part, data in parts.items() if not part.startswith(beside)}


def as_episode(table: pa.Table, part: str) -> pa.Table:
    """Minari gives each episode a numbered folder, and fills its final state's row with zeros."""
    folder, names = re.search(r"(?:^|/)(\d+)/[^/]+$", part), table.column_names
    if not folder or "episode_id" in names or not {"observations", *OF_A_STEP} <= {*names}:
        return table
    rows = np.arange(len(table))
    for name in OF_A_STEP:
        steps = table[name].take(pa.array(rows, mask=rows == len(table) - 1))
        table = table.set_column(names.index(name), name, steps)
    return table.append_column("episode_id", pa.repeat(int(folder[1]), len(table)))
