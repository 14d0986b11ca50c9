"""Which cells of an event's column show that it happened."""

import re

import numpy as np

from cfpt.errors import InputError
from cfpt.logs.cells import values
from cfpt.logs.cells.table import LogColumn, RowMask
from cfpt.logs.columns.names import listed, matching, plain
from cfpt.logs.options import Layout

_EVENT = "event"
_OPPOSITES = re.compile(r"cnsr|censored|alive|survived|survivor|eventfree")


def happenings(column: LogColumn, layout: Layout, decimal: str, guesses: list[str]) -> RowMask:
    """A flag, or the label `event` among other codes."""
    codes, names = values.labels(column, decimal)
    spelled = [name.casefold() for name in names]
    told = [new for name, new in (layout.relabel or {}).items() if matching([column.name], name)]
    if _EVENT in spelled or any(_EVENT in new.values() for new in told):
        if others := [name for name in names if name.casefold() != _EVENT]:
            guesses.append(f"a {column.name} of {listed(others, 8)} is not the event")
        return np.array([*(name == _EVENT for name in spelled), False])[codes]
    advice = f"'env.relabel={{{column.name}:{{CODE:{_EVENT}}}}}'"
    is_doubtful = _OPPOSITES.search(plain(column.name)) and not told
    if is_doubtful or not values.are_flags(column, decimal):
        raise InputError(
            f"{column.file}: {column.name} holds {listed(names, 8)}. Say which is the event, as "
            f"the CODE in {advice}."
        )
    happened = values.flags(column, decimal, np.ones(len(codes), bool), "event")
    if not told and happened.any() and (column.stored or plain(column.name).startswith("cens")):
        guesses.append(f"{column.name} {names[codes[happened.argmax()]]} is the event ({advice})")
    return happened
