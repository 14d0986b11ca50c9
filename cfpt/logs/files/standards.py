"""Folders of Parquet files that follow a standard: MEDS's and Minari's."""

import re

import numpy as np
import pyarrow as pa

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
