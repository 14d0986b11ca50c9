"""What each cell of an event's column says: the event, being free of it, or neither."""

import re
from typing import NamedTuple

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, RowMask
from cfpt.clinic.logs.columns.names import listed, matching, plain, words_of
from cfpt.clinic.logs.options import Layout
from cfpt.errors import InputError

EVENT, FREE, LOST = "event", "free", "lost"
_OPPOSITES = re.compile(r"cnsr|censored|alive|survived|survivor|eventfree")
# Codes that say only that the event had not happened yet.
_NOT_YET = re.compile(
    r"^(0|no?|f|false|none)$|\b(lost|loss|ltfu|ltf\b|cens|withdr|drop|alive|living|ongoing|seen"
    r"|contact|visit|follow|end\b|eos\b|admin|clos(e|ing)|cut ?off|moved|emigrat|no event)"
)


class Happenings(NamedTuple):
    event: RowMask
    free: RowMask
    unclear: dict[str, RowMask]  # Other codes, which may or may not be a loss.


def means_loss(code: str) -> bool:
    return bool(_NOT_YET.search(words_of(code))) and not re.search(r"(?i)discharg|home", code)


def happenings(column: LogColumn, layout: Layout, decimal: str, guesses: list[str]) -> Happenings:
    """A flag, or the label `event` among other codes. Either may stand beside `free` and `lost`."""
    codes, names = values.labels(column, decimal)
    told = [new for name, new in (layout.relabel or {}).items() if matching([column.name], name)]
    spelled = np.array([*(name.casefold() for name in names), ""])
    free, others = (spelled == FREE)[codes], [n for n in names if n.casefold() not in (EVENT, FREE)]
    if EVENT in spelled or any(EVENT in new.values() for new in told):
        if others and not layout.window:
            guesses.append(f"a {column.name} of {listed(others, 8)} is not the event")
        is_flag = len(others) == 1 and others[0].isdecimal() and FREE not in spelled
        is_flag |= plain(column.name).startswith(("cnsr", "cens"))
        unclear = {n: codes == names.index(n) for n in others if not (is_flag or means_loss(n))}
        return Happenings((spelled == EVENT)[codes], free, unclear)
    advice = f"'env.relabel={{{column.name}:{{CODE:{EVENT}}}}}'"
    if (is_marked := np.isin(spelled, (FREE, LOST))[codes]).any():
        column = column.take(np.where(is_marked, -1, np.arange(len(codes))))
    is_doubtful = _OPPOSITES.search(plain(column.name)) and not told
    if is_doubtful or not values.are_flags(column, decimal):
        raise InputError(
            f"{column.file}: {column.name} holds {listed(names, 8)}. Say which is the event, as "
            f"the CODE in {advice}. Relabel as {FREE} any code after which it cannot happen."
        )
    happened = values.flags(column, decimal, np.ones(len(codes), bool), "event")
    if not told and happened.any() and (column.stored or plain(column.name).startswith("cens")):
        guesses.append(f"{column.name} {names[codes[happened.argmax()]]} is the event ({advice})")
    return Happenings(happened, free, {})
