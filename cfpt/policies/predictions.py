"""Advice for a whole table at once. Each row is a patient who has just been admitted."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfpt.data import Reading, Space
from cfpt.data.encodings import Rows
from cfpt.data.units import FEWEST, Moments, is_other_unit, moments_of
from cfpt.errors import InputError
from cfpt.policies.base import Policy
from cfpt.policies.matching import bare, readings_of
from cfpt.policies.patient import OutsideDataWarning, Patient
from cfpt.policies.practice import CurrentPractice
from cfpt.policies.restricted import within
from cfpt.policies.support import Support, is_far, lacking

_AT_ONCE = 20_000  # Rows: a budget of memory.
_STRAYS = 0.03  # More of a table than this lies outside the logs only if its patients do.


def predictions(policy: Policy, space: Space, support: Support, table: pd.DataFrame) -> pd.Series:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "predict takes a DataFrame with a row per patient. For one, use recommend."
        )
    own = _state_columns(table, space)
    advise = _from_readings if space.readings else _from_states
    actions = advise(policy, space, support, own) if len(own) else []
    return pd.Series(actions, table.index, dtype=object, name="action")


def _state_columns(table: pd.DataFrame, space: Space) -> pd.DataFrame:
    """Others are ignored. An absent one is more likely misspelt than never measured."""
    names, places = [column.name for column in space.columns], []
    for name in names:
        found = [k for k, title in enumerate(table) if str(title) == name]
        found = found or [k for k, title in enumerate(table) if bare(title) == bare(name)]
        if len(found) != 1:
            raise InputError(
                f"The table has {'several columns' if found else 'no column'} {name}. The policy "
                f"needs {', '.join(names)}, each once; cells may be empty."
            )
        places += found
    return table.iloc[:, places].set_axis(names, axis=1)


def _from_readings(policy: Policy, space: Space, support: Support, table: pd.DataFrame) -> list:
    readings = space.readings or ()
    rows = np.column_stack([_numbers(table.iloc[:, k], each) for k, each in enumerate(readings)])
    if isinstance(policy, CurrentPractice):
        return [None] * len(rows)
    is_outside, actions = _outside(policy, rows, readings, support), list[str]()
    for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
        seen = part if policy.takes_readings else space.states_of(part)
        chances = policy.act(policy.begin(seen), seen)
        if space.bans:
            if (stuck := ~(allowed := space.allowed(part)).any(axis=1)).any():
                raise InputError(
                    f"Row {table.index[len(actions) + stuck.argmax()]}: every action is forbidden "
                    "here. Give any missing readings."
                )
            chances = within(chances, allowed, space)
        actions += [space.action_labels[each] for each in chances.argmax(axis=1).tolist()]
    return [
        None if outside else action for action, outside in zip(actions, is_outside, strict=True)
    ]


def _numbers(cells: pd.Series, reading: Reading) -> np.ndarray:
    is_plain = reading.levels is None and pd.api.types.is_any_real_numeric_dtype(cells)
    if is_plain and not np.isinf(values := cells.to_numpy(float, na_value=np.nan)).any():
        return values
    codes, distinct = pd.factorize(cells)
    numbers = np.full(len(distinct) + 1, np.nan)
    for code, value in enumerate(distinct):
        try:
            numbers[code] = readings_of({reading.name: value}, [reading])[0]
        except InputError as error:
            raise InputError(f"Row {cells.index[np.argmax(codes == code)]}: {error}") from None
    return numbers[codes]


def _outside(
    policy: Policy, rows: Rows, readings: Sequence[Reading], support: Support
) -> Bool[np.ndarray, " rows"]:
    is_outside = np.zeros(len(rows), bool)
    for reason, patients in lacking(policy, support, rows).items():
        if (new := patients & ~is_outside).any():
            _warn(new.sum(), reason)
        is_outside |= patients
    seen, moments = support.seen or support.ranges, support.moments or [None] * len(readings)
    columns = zip(readings, rows.T, support.ranges, seen, moments, strict=False)
    for reading, values, usual, ends, typical in (each for each in columns if not each[0].levels):
        if ends:
            _check_unit(reading.name, values[~np.isnan(values)], ends, typical)
        if (far := is_far(values, usual)).any():
            _warn(far.sum(), f"{reading.name} is far outside the logged values. Check its units.")
        is_outside |= far
    return is_outside


def _check_unit(
    name: str, values: Float[np.ndarray, " known"], ends: tuple[float, float], logs: Moments | None
) -> None:
    """In a table that is in other units, even the rows that happen to fit the logs are wrong.
    Skewed values overlap the logs' in any unit. A subgroup of like patients stays within them."""
    if len(values) < FEWEST:
        return
    middle, own = np.median(values), moments_of(values)
    strays = is_far(values, ends).sum() > max(_STRAYS * len(values), 1)
    if is_far(middle, ends) or (strays and own and logs and is_other_unit(own, logs)):
        was = f"about {logs.centre:.3g}" if logs else f"{ends[0]:.3g} to {ends[1]:.3g}"
        raise InputError(
            f"{name} is about {middle:.3g} in this table, and was {was} in the logs. "
            "Give it in their units."
        )


def _from_states(policy: Policy, space: Space, support: Support, table: pd.DataFrame) -> list:
    """A discrete state is asked about once, however many rows have it. An ended one gets None."""
    kind = table.groupby(list(table), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    _, firsts, sizes = np.unique(kind, return_index=True, return_counts=True)
    actions, flagged = np.empty(len(firsts), object), dict[str, int]()
    for place, row in enumerate(table.iloc[firsts].to_dict("records")):
        state = row if space.features else next(iter(row.values()))
        try:
            with warnings.catch_warnings(action="ignore", category=OutsideDataWarning):
                patient = Patient(policy, space, state, support)
        except InputError as error:
            raise InputError(f"Row {table.index[firsts[place]]}: {error}") from None
        actions[place] = None if patient.has_ended else patient.recommend()
        for flag in patient.flags.values():
            flagged[flag] = flagged.get(flag, 0) + sizes[place]
    for flag, count in flagged.items():
        _warn(count, flag)
    return actions[kind].tolist()


def _warn(count: int, message: str) -> None:
    warnings.warn(
        f"No advice in {count:,} row{'s' * bool(count > 1)}. {message}",
        OutsideDataWarning,
        stacklevel=6,
    )
