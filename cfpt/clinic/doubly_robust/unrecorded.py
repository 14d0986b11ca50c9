"""Decisions at which the log may not hold the value that the clinicians acted on.

A blank, a filler or a typo in a confounder leaves that decision confounded, though the others are
not. No log can tell them from a test that was never ordered, or from a real and rare value.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.doubly_robust.diagnostics import telling
from cfpt.clinic.doubly_robust.propensity import Chances, Propensity
from cfpt.clinic.logs.columns.names import names_an_id
from cfpt.clinic.logs.features.profiles import MANY
from cfpt.clinic.logs.features.wild import fillers_among, is_usual_code
from cfpt.clinic.regressors.record import Record
from cfpt.data import Episodes, Reading
from cfpt.data.binning.restating import carried_along
from cfpt.data.labels import folded

Cells = Bool[np.ndarray, " steps"]
Values = Float[np.ndarray, " steps"]
_FENCE = 2.2  # Interquartile ranges beyond the quartiles (Hoaglin and Iglewicz 1987).
_MOST_OUTLIERS = 0.05  # More than this are no slips.
_MOST_HEAPS = 3  # More than this come from rounding.
_WHOLE = re.compile(r"-?[0-9]+|nan")
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|pending|declined|refused|n[./]?[dkr]|[-?]*|-[0-9]+|9+|don.?t know"
    r"|no (data|answer|response|result)|(not |un)(known|done|assessed|recorded|measured|available"
    r"|tested|documented|reported|stated|specified|collected|evaluated|answered|sure)"
)


class Doubted(NamedTuple):
    names: list[str]
    steps: Cells
    cleared: Record  # With those steps marked as garbled, and the doubtful values blank.
    blanked: float  # The share of steps that lost a value by that.


def drivers_of(propensity: Propensity) -> list[str]:
    """The state columns that most drive treatment."""
    record, skill = propensity.record, propensity.linear_skill
    if not (now := len(record.history.column)) or skill.mean <= skill.error:
        return []
    error = record.taken - record.taken.mean(axis=0)
    return telling(error, record.design[:, :now], record.names[:now])


def doubted(propensity: Propensity) -> Doubted | None:
    """Only the drivers of treatment are looked at."""
    record, log = propensity.record, propensity.record.log
    if not (drivers := drivers_of(propensity)):
        return None
    error, rows = record.taken - record.taken.mean(axis=0), record.space.rows_of(log)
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
        cells = (blanked[:, place] | _lost_blanks(values, log, error)) & ~log.is_garbled
        found |= {column.name: cells} if cells.any() else {}
    if not found:
        return None
    steps = np.any(list(found.values()), axis=0)
    log = replace(log, readings=np.where(blanked, np.nan, rows), garbled=steps | log.is_garbled)
    # Only readings can be blank.
    cleared = Record(replace(record.space, readings=record.space.columns), log, record.seed)
    return Doubted(list(found), steps, cleared, float(blanked.any(axis=1).mean()))


def _lost_blanks(values: Values, log: Episodes, error: Chances) -> Cells:
    """A gap takes the patient's last value, if there is one. If the clinicians had only that too,
    their actions follow it as closely as they follow a fresh one."""
    is_blank, last = np.isnan(values), carried_along(values[:, None], log)[:, 0]
    if not (is_stale := is_blank & ~np.isnan(last)).any():
        return is_blank
    (fresh, _), (stale, noise) = (_slopes(last[own], error[own]) for own in (~is_blank, is_stale))
    is_followed = stale @ fresh >= fresh @ fresh - noise @ np.abs(fresh)
    return is_blank & ~(is_stale & is_followed)


def _slopes(values: Values, error: Chances) -> Float[np.ndarray, "2 actions"]:
    """Of each action's share on the values, with their standard errors."""
    centred = values - values.mean()
    sums = centred @ error, np.sqrt(centred**2 @ (error - error.mean(axis=0)) ** 2)
    return np.divide(sums, centred @ centred or 1)


def _unknown_levels(values: Values, column: Reading, error: Chances) -> Cells:
    given, place = np.unique_inverse(np.nan_to_num(values, nan=-1).astype(int))
    levels = np.array([*(column.levels or ()), "nan"])[given].tolist()
    is_word = np.array([bool(_UNKNOWN.fullmatch(folded(each))) for each in levels])
    is_whole = np.array([bool(_WHOLE.fullmatch(each)) for each in levels])
    if names_an_id(column.name):
        return (is_word & ~is_whole)[place]
    if not (is_whole | is_word).all():
        return is_word[place]
    numbers = np.where(is_whole, levels, "nan").astype(float)[place]
    distinct, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    fillers = [*fillers_among(distinct, counts), *_against_the_trend(numbers, distinct, error)]
    is_heap = len(levels) > MANY and _heaps(numbers, error)
    return np.isin(numbers, fillers) | (is_word & ~is_whole)[place] | is_heap


def _against_the_trend(numbers: Values, distinct: Values, error: Chances) -> Iterator[float]:
    """A usual code at the very end of a scale, such as -1 beside 0 and 1, is a real level only if
    its patients' treatment carries on the scale's trend."""
    for scale in (distinct, distinct[::-1]) if len(distinct) > 2 else ():
        end, beside, far = (error[numbers == each].mean(axis=0) for each in scale[[0, 1, -1]])
        if is_usual_code(scale[0]) and (end - beside) @ (beside - far) < 0:
            yield scale[0]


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
