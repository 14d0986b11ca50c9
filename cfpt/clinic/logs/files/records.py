"""JSON: a record per line, or a list of records. A record is a step, or holds lists of steps."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cfpt.clinic.logs.cells.table import LogTable
from cfpt.clinic.logs.files.typed import from_frame
from cfpt.data import limits
from cfpt.errors import InputError

_SPACE = re.compile(r"\s*")


def read(text: str, name: str) -> LogTable:
    limits.check(name, "rows", text.count("}\n"), limits.FEWER_ROWS)
    rows = [step for record in _records(text, name) for step in _steps(record)]
    titles = list({title: None for row in rows for title in row})
    limits.check_shape(name, len(rows), len(titles))
    columns = {title: [row.get(title) for row in rows] for title in titles}
    frame = pd.DataFrame(
        {title: pd.Series(cells, dtype=object) for title, cells in columns.items()}
    )
    return from_frame(frame, name, first_row=1)


def _records(text: str, name: str) -> Iterator[dict[str, Any]]:
    decoder, position = json.JSONDecoder(), 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid JSON ({error}). Correct that line.") from None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict) or all(isinstance(v, dict) for v in record.values()):
                raise InputError(
                    f"{name} is JSON, but not a record per step. Save it as JSON lines: in pandas, "
                    "to_json(orient='records', lines=True)."
                )
            yield record


def _steps(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A record whose rewards are a list holds a whole episode or batch, as RL libraries write."""
    rewards = record.get("rewards", record.get("reward"))
    if not isinstance(rewards, list):
        return [record]
    count = len(rewards)
    lists = {k: v for k, v in record.items() if isinstance(v, list) and len(v) - count in (0, 1)}
    return [
        record | {key: cells[i] if i < len(cells) else None for key, cells in lists.items()}
        for i in range(max(map(len, lists.values())))
    ]
