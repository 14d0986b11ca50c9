"""Find a caller's names, values and doses among a policy's own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfpt.data import Dose, Reading, Space
from cfpt.data.encodings import Cuts, distinct_rows
from cfpt.data.labels import canonical, folded
from cfpt.errors import InputError
from cfpt.policies.base import Policy
from cfpt.policies.support import Support
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import suggest


def bare(name: Any) -> str:
    return re.sub(r"[\s_.-]", "", str(name)).casefold()


def place_of(name: Any, names: Sequence[str]) -> int | None:
    """The column of that name, or the only one that differs just in case and separators."""
    if name in names:
        return names.index(name)
    wanted, *known = map(bare, (name, *names))
    return known.index(wanted) if known.count(wanted) == 1 else None


def position(what: str, labels: Sequence[str], label: Any) -> int:
    if canonical(label) in labels:
        return labels.index(canonical(label))
    wanted, *known = map(folded, (canonical(label), *labels))
    if known.count(wanted) != 1:
        raise InputError(
            f"The policy knows no {what} {label!r}. Known ones include {', '.join(labels[:8])}."
        )
    return known.index(wanted)


def readings_of(
    given: Mapping[str, Any], readings: Sequence[Reading]
) -> Float[np.ndarray, " columns"]:
    """None, NaN, empty text and a name left out are gaps."""
    row = np.full(len(readings), np.nan)
    for place, value in _by_place(given, [reading.name for reading in readings]).items():
        name, levels = readings[place].name, readings[place].levels
        if not is_gap(value):
            row[place] = position(name, levels, value) if levels else _number(name, value)
    return row


def action_of(given: Any, space: Space) -> tuple[int, bool]:
    """The action with this label or these doses, and whether it only stands in for them."""
    doses = space.doses or ()
    if isinstance(given, Mapping) and doses:
        values = _by_place(given, [dose.name for dose in doses])
    elif len(doses) == 1 and doses[0].cuts and canonical(given) not in space.action_labels:
        values = {0: given}
    else:
        return position("action", space.action_labels, given), False
    if absent := [dose.name for i, dose in enumerate(doses) if is_gap(values.get(i))]:
        raise InputError(f"The action lacks {', '.join(absent)}. Give every part, 0 for no dose.")
    levels = np.array([_level(dose, values[i]) for i, dose in enumerate(doses)])
    distances = np.abs(space.action_levels - levels).sum(axis=1)
    return int(distances.argmin()), bool(distances.min())


def features_as_readings(space: Space, support: Support) -> Space:
    """A discrete space whose `states_of` takes any row of its features' levels, gaps included."""
    features, live = space.features, ~space.terminal
    assert features is not None
    cells = features.values[live]
    encoding = Cuts(
        columns=tuple(range(len(features.names))),
        cuts=tuple(tuple(range(1, len(levels))) for levels in features.levels),
        cells=cells,
        visits=np.array(support.visits or np.ones(space.n_states, int))[live],
        typical=cells.astype(float),
    )
    readings = tuple(map(Reading, features.names, features.levels))
    return replace(space, readings=readings, encoding=encoding)


def like_state(policy: Policy, space: Space, known: Float[np.ndarray, " features"]) -> int | None:
    """A logged state that agrees on every feature that the policy's advice depends on."""
    if not isinstance(policy, TabularPolicy) or space.features is None:
        return None
    used = _features_used(policy, space)
    agrees = (space.features.values[:, used] == known[used]).all(axis=1) & ~space.terminal
    return int(agrees.argmax()) if agrees.any() else None


@lru_cache(maxsize=4)
def _features_used(policy: TabularPolicy, space: Space) -> list[int]:
    """A rule over discrete states is stored as a table, which does not say what it asks about."""
    assert space.features
    values, advice = space.features.values[~space.terminal], policy.actions[~space.terminal]
    used = list(range(values.shape[1]))
    for feature in reversed(used[:]):
        rest = [each for each in used if each != feature]
        first, kind = distinct_rows(values[:, rest])
        used = rest if (advice == advice[first][kind]).all() else used
    return used


def _by_place(given: Mapping[str, Any], names: list[str]) -> dict[int, Any]:
    values = {}
    for name, value in given.items():
        place = place_of(name, names)
        if place is None:
            raise InputError(f"The policy knows no column {name!r}. {suggest(str(name), names)}")
        if place in values:
            raise InputError(f"{names[place]} is given twice. Give it once.")
        values[place] = value
    return values


def is_gap(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else np.ndim(value) == 0 and pd.isna(value)


def _number(name: str, value: Any) -> float:
    try:
        if np.ndim(value) == 0 and np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} is {value!r}. Give a finite number, or None for a missing reading.")


def _level(dose: Dose, value: Any) -> int:
    if dose.cuts is None or canonical(value) in dose.labels:
        return position(dose.name, dose.labels, value)
    try:
        amount = _number(dose.name, value)
    except InputError:
        raise InputError(
            f"{dose.name} is {value!r}. Give a dose, or one of {', '.join(dose.labels)}."
        ) from None
    if amount < 0 and dose.cuts[0] == 0 and dose.labels[0] == "0":
        raise InputError(f"{dose.name} is {value!r}, and no logged dose was negative.")
    return int(np.searchsorted(dose.cuts, amount, side="left"))
