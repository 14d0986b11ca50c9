"""Find the header among a file's first rows, and never take a patient's row for it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cfpt.clinic.logs.columns.names import recognised
from cfpt.clinic.logs.options import Columns
from cfpt.errors import InputError

SEARCHED_ROWS = 50
_NUMERIC = re.compile(r"[+\-\u2212]?\d[\d\s.,:/T+\-]*|[+-]?\.\d+")


class Header(NamedTuple):
    """The likelier of two headers is the greater."""

    roles: int
    width: int
    place: int | None  # None if the table starts with data.


def find_header(rows: Sequence[Sequence[str]], columns: Columns) -> Header:
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    roles = [recognised(row, columns) for row in rows]
    named = [
        place
        for place, count in enumerate(roles)
        if count > 2 or (count == 2 and not _is_data(rows, place))
    ]
    if named:
        place = max(named, key=lambda each: (roles[each], filled[each]))
        return Header(roles[place], filled[place], place)
    # Titles stand above the table, and are narrower.
    wide = [place for place, count in enumerate(filled) if count > max(filled) / 2]
    if not wide:
        return Header(0, 0, None)
    return Header(0, filled[wide[0]], None if _is_data(rows, wide[0]) else wide[0])


def place_of(header: Header, name: str) -> int:
    if not header.width:
        raise InputError(f"{name} is empty. It needs a header and a row per step.")
    if header.place is None:
        raise InputError(
            f"{name} seems to have no header. Add a first row that names the columns, or if it "
            "has one, give the names in env.columns."
        )
    return header.place


def _is_data(rows: Sequence[Sequence[str]], place: int) -> bool:
    row = rows[place]
    below = [other for other in rows[place + 1 :] if other != row]
    if list(row) == [str(i) for i in range(len(row))]:
        return False  # What pandas calls columns without names.
    return any(
        _NUMERIC.fullmatch(cell) or any(other[i : i + 1] == [cell] for other in below)
        for i, cell in enumerate(row)
        if cell
    )
