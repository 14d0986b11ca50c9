"""Data sets that Minari wrote as HDF5 or Arrow. Its Parquet ones are read like any such folder."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from cfpt.clinic.logs.files.typed import OF_A_STEP, as_episode
from cfpt.data import limits
from cfpt.errors import InputError

HDF5 = b"\x89HDF"


def is_minari(parts: dict[str, bytes]) -> bool:
    if "" in parts:
        return parts[""].startswith(HDF5) and b"episode_" in parts[""]
    return all(data.startswith((HDF5, b"ARROW1")) for data in parts.values())


def minari_table(parts: dict[str, bytes], name: str) -> pa.Table:
    """A row per step, and one more for each episode's final state."""
    if len({re.sub(r"(\d+/)?[^/]*$", "", part) for part in parts}) > 1:
        raise InputError(f"{name} holds several Minari data sets. Name the folder of one.")
    tables, rows = [], 0
    try:
        for part in sorted(parts, key=lambda part: (len(part), part)):
            for table in _episodes(part, parts[part], name):
                rows += len(table)
                limits.check_shape(f"The start of {name}", rows, table.num_columns)
                tables.append(table)
        return pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(
            f"{name} is not a whole Minari data set ({error}). Save it again, or as CSV or Parquet."
        ) from None


def _episodes(part: str, data: bytes, name: str) -> Iterator[pa.Table]:
    if not data.startswith(HDF5):
        yield as_episode(pa.ipc.open_file(data).read_all(), part)
        return
    try:
        import h5py
    except ImportError:
        raise InputError(
            f'{name} is HDF5, which needs an extra. In the checkout: pip install ".[gymnasium]"'
        ) from None
    with h5py.File(io.BytesIO(data)) as file:
        for number in sorted(int(key[8:]) for key in file if re.fullmatch(r"episode_\d+", key)):
            group = file[f"episode_{number}"]
            columns = {key: _cells(group[key], name) for key in ("observations", *OF_A_STEP)}
            rows = np.arange(len(columns["rewards"]) + 1)
            for key in OF_A_STEP:
                columns[key] = columns[key].take(pa.array(rows, mask=rows == rows[-1]))
            yield pa.table(columns | {"episode_id": pa.repeat(number, len(rows))})


def _cells(node: Any, name: str) -> pa.Array:
    """A tuple or dictionary of observations is a group, and a vector has a row per step."""
    if not hasattr(node, "shape"):
        keys = sorted(
            node, key=lambda key: (len(key), key) if key.startswith("_index_") else (0, key)
        )
        parts = [_cells(node[key], name) for key in keys]
        return pa.StructArray.from_arrays(parts, [key.removeprefix("_index_") for key in keys])
    limits.check(f"{name}, unpacked,", "cells", node.size, "Use smaller observations.")
    values = node[()]
    if values.ndim == 1:
        return pa.array(values)
    return pa.FixedSizeListArray.from_arrays(values.ravel(), values[0].size)
