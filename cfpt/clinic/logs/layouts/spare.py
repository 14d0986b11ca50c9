"""What a table of events holds outside the state, for the checks to test as unused columns."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.names import matching
from cfpt.clinic.logs.layouts.events import EventTable, Series
from cfpt.clinic.logs.layouts.windows import ROUNDING, Windows, state_columns
from cfpt.errors import InputError

_MOST_CELLS, _FEWEST_CODES = 20_000_000, 10  # A budget of time and memory.
_MOST_CODES = 200


def spare_columns(
    events: EventTable,
    windows: Windows,
    actions: Sequence[Series],
    taken: LogColumn,
    warnings: list[str],
) -> list[LogColumn]:
    """Each as it stood when the first patient was treated, so that none is an effect."""
    given, names = events.layout.columns, events.code.names
    clock = events.roles["time"][0]
    ignored = {place for name in given.ignore or () for place in events.places(name)}
    for name in given.ignore or () if events.site == "target" else ():
        if not matching([column.name for column in (*events.others, clock)], name):
            events.series(name, "env.columns.ignore")
    offsets = [windows.places(each, windows.slots(each))[1] for each in actions if not each.is_fact]
    lead = min((each.min() for each in offsets if len(each)), default=0)
    lead += 100 * ROUNDING * windows.width.length

    def known(series: Series) -> LogColumn:
        earlier = replace(series, time=series.time - lead)
        columns = state_columns(windows, earlier, series.name)[0]
        return replace(columns[-1 if series.only_happens else 0], name=series.name)

    rows = events.examples[windows.patient]
    found = [
        column.take(rows)
        for column in events.others
        if not any(matching([column.name], name) for name in given.ignore or ())
        and (column.codes == column.codes[events.examples][events.patient]).all()
    ]
    if np.nanmax(windows.start) > np.nanmin(windows.start) and not matching(
        given.ignore or (), clock.name
    ):
        found.append(windows.column(clock.name, windows.start[windows.patient]))
    places = [place for place in events.unused if place not in ignored]
    most = min(_MOST_CODES, max(_MOST_CELLS // len(rows), _FEWEST_CODES))
    if places[most:]:
        suspicion = _suspicion(events, windows, taken)
        places.sort(key=lambda place: -suspicion[place])
        warnings.append(
            f"of {len(places):,} unused codes, only the {most} that go most closely with treatment "
            "are tested as confounders."
        )
    codes = [names[place] for place in places]
    for name in codes[:most]:
        with suppress(InputError):  # What cannot be read is no reason to refuse the log.
            found.append(known(events.series(name, "")))
    for name in (each for each in given.state or () if not ignored & {*events.places(each)}):
        series = events.series(name, "")
        if series.is_fact or series.only_happens or matching(given.action or (), name):
            continue
        if late := np.count_nonzero(windows.places(series, windows.slots(series))[1] < lead):
            found.append(known(series))
            warnings += [
                f"{late:,} {name} events come after a window starts and before anyone is treated "
                "in it, so that decision does not know them. Give them an earlier time, or set a "
                "later env.start."
            ] * bool(late > len(series) / 2)
    return found


def _suspicion(
    events: EventTable, windows: Windows, taken: LogColumn
) -> Float[np.ndarray, " codes"]:
    """How far the patients with each code stray from the usual action, in standard errors."""
    is_usual = taken.codes == np.bincount(taken.codes).argmax()
    surprise = np.bincount(windows.patient, is_usual - is_usual.mean(), len(events.examples))
    pairs = np.unique(events.code.codes.astype(np.int64) * len(surprise) + events.patient)
    code, patient = np.divmod(pairs, len(surprise))
    own = surprise[patient]
    return np.abs(np.bincount(code, own)) / np.sqrt(np.bincount(code, own**2) + 1e-12)
