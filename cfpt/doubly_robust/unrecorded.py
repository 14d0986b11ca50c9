"""Decisions at which the log may not hold the value that the clinicians acted on.

A blank, a filler or a typo in a confounder leaves that decision confounded, though the others are
not. No log can tell them from a test that was never ordered, or from a real and rare value.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfpt.data import Episodes, Reading
from cfpt.data.labels import folded
from cfpt.doubly_robust.diagnostics import telling
from cfpt.doubly_robust.propensity import Chances, Propensity
from cfpt.logs.columns.names import names_an_id
from cfpt.logs.features.profiles import MANY
from cfpt.logs.features.wild import fillers_among
from cfpt.regressors.record import Record

Cells = Bool[np.ndarray, " steps"]
Values = Float[np.ndarray, " steps"]
_FENCE = 2.2  # Interquartile ranges beyond the quartiles (Hoaglin and Iglewicz 1987).
_MOST_OUTLIERS = 0.05  # More than this are no slips.
_MOST_HEAPS = 3  # More than this come from rounding.
_WHOLE = re.compile(r"-?[0-9]+|nan")
_UNKNOWN = {folded(each) for each in ("unknown", "unk", "missing", "not known", "?", "-", ".")}


class Doubted(NamedTuple):
    names: list[str]
    steps: Cells
    cleared: Record  # With those steps marked as garbled, and the doubtful values blank.
    blanked: float  # The share of steps that lost a value by that.


def doubted(propensity: Propensity) -> Doubted | None:
    """Only the state columns that most drive treatment are looked at."""
    record, skill = propensity.record, propensity.linear_skill
    log, now = record.log, len(record.history.column)
    if not now or skill.mean <= skill.error:
        return None
    error, rows = record.taken - record.taken.mean(axis=0), record.space.rows_of(log)
    drivers = telling(error, record.design[:, :now], record.names[:now])
    found, blanked = dict[str, Cells](), np.zeros(rows.shape, bool)
    for place, column in enumerate(record.space.columns):
        if column.name not in drivers:
            continue
        values = rows[:, place]
        blanked[:, place] = (
            _unknown_levels(values, column, error)
            if column.levels
            else _outliers(values) | _heaps(values, error)
        )
        cells = (blanked[:, place] | _never_known(values, log)) & ~log.is_garbled
        found |= {column.name: cells} if cells.any() else {}
    if not found:
        return None
    steps = np.any(list(found.values()), axis=0)
    log = replace(log, readings=np.where(blanked, np.nan, rows), garbled=steps | log.is_garbled)
    # Only readings can be blank.
    cleared = Record(replace(record.space, readings=record.space.columns), log, record.seed)
    return Doubted(list(found), steps, cleared, float(blanked.any(axis=1).mean()))


def _never_known(values: Values, log: Episodes) -> Cells:
    """A later gap takes the patient's last value, as the clinicians would."""
    known = (~np.isnan(values)).cumsum()
    return known == np.append(0, known)[log.bounds[:-1]][log.episode]


def _unknown_levels(values: Values, column: Reading, error: Chances) -> Cells:
    given, place = np.unique_inverse(np.nan_to_num(values, nan=-1).astype(int))
    levels = np.array([*(column.levels or ()), "nan"])[given].tolist()
    if names_an_id(column.name) or not all(map(_WHOLE.fullmatch, levels)):
        return np.array([folded(each) in _UNKNOWN for each in levels])[place]
    numbers = np.array(levels, float)[place]
    fillers = fillers_among(*np.unique(numbers[~np.isnan(numbers)], return_counts=True))
    return np.isin(numbers, fillers) | (len(levels) > MANY and _heaps(numbers, error))


def _outliers(values: Values) -> Cells:
    low, high = np.nanquantile(values, [0.25, 0.75])
    is_far = np.abs(values - (low + high) / 2) > (_FENCE + 0.5) * (high - low)
    return is_far & (is_far.mean() <= _MOST_OUTLIERS)


def _heaps(values: Values, error: Chances) -> Cells:
    """Values that are far commoner than their neighbours. A real floor or ceiling, such as no
    cigarettes, is treated as its neighbours are. A filler stands for all kinds of patient."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    padded = np.pad(counts, 2)
    near = np.max([padded[shift:][: len(counts)] for shift in (0, 1, 3, 4)], axis=0)
    heaps = np.flatnonzero(counts > 2 * near + 4 * np.sqrt(near + 1))
    kept = [distinct[each] for each in heaps if 0 < each < len(distinct) - 1]
    kept *= len(kept) <= _MOST_HEAPS
    for end in distinct[np.intersect1d(heaps, [0, len(distinct) - 1])]:
        size, known = np.count_nonzero(values == end), counts.sum()
        beside = np.argsort(np.abs(values - end))[size : size + max((known - size) // 5, 1)]
        own, theirs = error[values == end].mean(axis=0), error[beside].mean(axis=0)
        kept += [end] * bool(own @ theirs < theirs @ theirs / 2)
    return np.isin(values, kept)
