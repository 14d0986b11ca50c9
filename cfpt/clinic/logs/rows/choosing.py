"""Which rows of a table count, and for how many patients."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
from jaxtyping import Bool

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, LogTable
from cfpt.clinic.logs.columns.names import listed, matching, named, names_an_id, plain
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.options import Layout
from cfpt.data import limits
from cfpt.errors import InputError

OF_COUNTS = re.compile(r"freq(uency)?|counts?|cnt|n|(n|num|number|numberof)?(patients|cases|obs)")
_OF_ENDPOINTS = re.compile(r"param(cd|n|eter)?|\w\wtestcd|endpoint|etype|(event|outcome)type")
_MOST_ENDPOINTS, _FEWEST_KINDS = 20, 4


def chosen_rows(table: LogTable, layout: Layout, site: str) -> LogTable:
    """Those that `env.where` names. A source need not have its columns."""
    for name, wanted in (layout.where or {}).items():
        if site == "source" and not matching(table.header, name):
            continue
        column = table.columns[named(table.header, name, "env.where", table.name)[0]]
        codes, names = values.labels(column, values.usual_mark(table.delimiter))
        names += ["NA"] * bool((codes < 0).any())
        absent = [label for label in wanted if label not in names]
        if len(absent) == len(wanted) or (absent and site == "target"):
            raise InputError(
                f"env.where: no row of {table.name} has {column.name} {absent[0]}. It has "
                f"{listed(names, 20)}."
            )
        rows = np.flatnonzero(np.isin(names, wanted)[codes])
        note = f"{len(rows):,} of {len(codes):,} rows have {column.name} {listed(wanted, 8)}"
        columns = [each.take(rows) for each in table.columns]
        table = replace(table, columns=columns, notes=(*table.notes, f"{note} (env.where)"))
    return table


def refuse_stacked(cells: LogCells, is_stuck: bool = False) -> None:
    """A patient's rows may be several outcomes. Once the reader `is_stuck`, any name will do."""
    suspects = [c for c in cells.unused if _OF_ENDPOINTS.fullmatch(plain(c.name))]
    others = [c for c in cells.unused if is_stuck and c not in suspects]
    columns = [c for c in suspects + others if 1 < len(c.distinct) <= _MOST_ENDPOINTS]
    if not columns:
        return
    episode = values.combine([each.codes for each in cells.roles["episode"]])
    for column in columns:
        pairs = values.combine([episode, column.codes]).max() + 1
        is_text = np.isinf(values.parse(column, cells.decimal)).all()
        if pairs > episode.max() + 1 and (
            column in suspects or (is_text and pairs == len(episode))
        ):
            names = values.labels(column, cells.decimal).names
            raise InputError(
                f"{cells.name}: each patient has a row for several values of {column.name} "
                f"({listed(names, 8)}). If those are different outcomes, choose one, as in "
                f"'env.where={{{column.name}:{names[0]}}}'. If not, set "
                f"env.columns.ignore={column.name}."
            )


def counted(cells: LogCells) -> LogCells:
    """Each episode as often as `env.columns.count` says."""
    if "count" not in cells.roles:
        _refuse_unnamed_counts(cells)
        return cells
    column = cells.roles["count"][0]
    count = values.parse(column, cells.decimal)
    column.refuse(~_is_whole(count), "{} is not a number of patients. Give a whole number from 0.")
    episode = values.combine([each.codes for each in cells.roles["episode"]])
    column.refuse(
        count != count[values.examples(episode)][episode],
        "{} is not the count on the episode's other rows. Give them all the same.",
    )
    limits.check(f"{cells.name}, by {column.name},", "rows", int(count.sum()), limits.FEWER_ROWS)
    if not count.any():
        raise InputError(f"{cells.name}: {column.name} is 0 in every row. Check env.columns.count.")
    rows = np.repeat(np.arange(len(count)), count.astype(int))
    copy = np.arange(len(rows)) - (count.cumsum() - count).astype(int)[rows] + 1
    order = np.argsort(copy, kind="stable")
    cells.findings.notes.append(f"each of the {len(count):,} rows counts {column.name} times")
    cells = cells.take(rows[order])
    copies = LogColumn(cells.name, "(copy)", pa.array(copy[order]), column.row_numbers[rows[order]])
    return cells.with_role("episode", *cells.roles["episode"], copies)


def _is_whole(count: values.Numbers) -> Bool[np.ndarray, " rows"]:
    return np.isfinite(count) & (count >= 0) & (count == np.round(count))


def _refuse_unnamed_counts(cells: LogCells) -> None:
    """A count shows by its name, or by a table that has each kind of patient once."""
    if cells.layout.columns.count is False or not cells.unused:
        return
    episode = values.combine([each.codes for each in cells.roles["episode"]])
    is_tally = episode.max() + 1 == len(cells) and _has_each_kind_once(cells)
    for column in cells.unused:
        if OF_COUNTS.fullmatch(plain(column.name)) or (is_tally and not names_an_id(column.name)):
            count = values.parse(column, cells.decimal)
            own = count[values.examples(episode)]
            is_count = _is_whole(count).all() and (count == own[episode]).all()
            if is_count and count.max() > 1 and (np.diff(own) != 1).any():
                raise InputError(
                    f"{cells.name}: {column.name} may count the patients in each row. If it does, "
                    f"set env.columns.count={column.name}; if not, env.columns.count=false."
                )


def _has_each_kind_once(cells: LogCells) -> bool:
    """Patients would repeat by chance, once they fill half of the possible kinds."""
    columns = [c for role in ("state", "action", "reward") for c in cells.roles.get(role, ())]
    sizes = [float(len(values.sample(column).distinct)) for column in columns]
    if not max(_FEWEST_KINDS, 2 * max(sizes)) <= len(cells) <= np.prod(sizes) <= 2 * len(cells):
        return False
    return bool(values.combine([column.codes for column in columns]).max() + 1 == len(cells))
