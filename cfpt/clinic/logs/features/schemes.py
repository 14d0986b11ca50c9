"""Decide, for both logs at once, which columns are measurements and doses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.features.doses import dose_of
from cfpt.clinic.logs.features.profiles import FEW, MANY, Profile, measurements
from cfpt.clinic.logs.features.states import gaps_in, logged_levels
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data import Dose, Reading, limits
from cfpt.data.encodings import Encoding
from cfpt.data.labels import natural_order
from cfpt.errors import InputError

# The fewest steps per state with which whole numbers stay discrete: by the kind of column that has
# many values, and for any log that is not small.
_ENOUGH_FOR_LEVELS, _ENOUGH_FOR_MEASUREMENTS, _ENOUGH_FOR_DOSES = 3.0, 20.0, 200.0
_ENOUGH_FOR_ANY = 1.5
_SMALL_LOG = 200  # Steps. With fewer, even real states seldom recur.
_SMALL_TABLE = 10_000  # States.
_NEARLY_ALL = 0.9
_FEW_FRACTIONS = 5  # Such as halves of a scale.


class Scheme(NamedTuple):
    """How cells become states and actions. All None for logs of discrete labels."""

    readings: tuple[Reading, ...] | None = None
    doses: tuple[Dose, ...] | None = None
    end_cuts: tuple[float, ...] | None = None  # Between the last rewards of kinds of ending.
    encoding: Encoding | None = None  # Only a summary brings one.


def choose_scheme(timelines: Sequence[Timeline]) -> Scheme:
    """The target's timeline comes last."""
    cells = timelines[-1].cells
    states, actions = (
        [
            Profile(timelines, role, i)
            for i in range(min(len(t.cells.roles[role]) for t in timelines))
        ]
        for role in ("state", "action")
    )
    columns = cells.layout.columns
    for key, names in (
        ("cuts", cells.layout.cuts),
        ("columns.continuous", columns.continuous),
        ("columns.discrete", columns.discrete),
    ):
        for name in names or ():
            if not any(each.is_among([name]) for each in states + actions):
                raise InputError(
                    f"env.{key} names {name}, which is not among the state and action columns: "
                    f"{listed([each.name for each in states + actions])}."
                )
    return Scheme(_readings(states), _doses(actions))


def _told(profile: Profile) -> bool | None:
    """Whether the user called the column continuous."""
    layout = profile.timelines[-1].cells.layout
    if profile.is_among(layout.columns.discrete or ()):
        return False
    if _cuts(profile) or profile.is_among(layout.columns.continuous or ()):
        return True
    return False if layout.columns.continuous is False else None


def _cuts(profile: Profile) -> tuple[float, ...] | None:
    given = profile.timelines[-1].cells.layout.cuts or {}
    return next((cuts for name, cuts in given.items() if profile.is_among([name])), None)


def _sizes(profiles: Sequence[Profile]) -> tuple[int, int]:
    """The steps of the larger log, and its distinct rows of these columns."""
    timeline = max(profiles[0].timelines, key=lambda each: len(each.steps))
    columns = timeline.cells.roles[profiles[0].role]
    joint = values.combine([column.codes[timeline.steps] for column in columns])
    return len(joint), int(joint.max()) + 1


def _untold(profiles: list[Profile]) -> list[Profile]:
    """Those whose kind is ours to guess."""
    return [each for each in profiles if _told(each) is None and not each.is_id]


def _with_over(most: int, profiles: list[Profile]) -> list[Profile]:
    return [each for each in profiles if len(each.distinct) > most]


def _readings(states: list[Profile]) -> tuple[Reading, ...] | None:
    """None if the states are discrete, as they stay unless something rules that out."""
    timelines, untold = states[0].timelines, _untold(states)
    guesses, varied = timelines[-1].cells.findings.guesses, _with_over(FEW, untold)
    gaps = [each.name for each in states if any(gaps_in(t, each.place) for t in timelines)]
    has_measurements = any(map(_told, states)) or any(each.is_fractional for each in untold)
    if not (has_measurements or gaps or _is_too_fine(states, varied)):
        if many := [each.name for each in _with_over(MANY, varied)]:
            guesses.append(f"each value of {listed(many)} is a level (env.columns.continuous)")
        return None

    fine = [each for each in _with_over(_FEW_FRACTIONS, untold) if each.fractions]
    guessed = [each for each in untold if each in varied or each in fine]
    if guessed:
        names = listed([each.name for each in guessed], 12)
        guesses.append(f"continuous: {names} (env.columns.discrete)")
    if gaps:
        guesses.append(f"empty cells of {listed(gaps, 12)} are missing readings (env.relabel)")
    return tuple(
        Reading(each.name, cuts=_cuts(each))
        if _told(each) or each in guessed
        else _categorical(each)
        for each in states
    )


def _is_too_fine(states: list[Profile], varied: list[Profile]) -> bool:
    """Whether a table over these columns' values could not sensibly be fitted."""
    combinations = np.prod([float(len(each.columns[-1].distinct)) for each in states])
    if not varied and combinations < _SMALL_TABLE:
        return False
    is_single = all(timeline.lengths.max() == 1 for timeline in states[0].timelines)
    if (is_single or len(states) == 1) and any(each.is_amount(is_single) for each in varied):
        return True
    (steps, distinct), many = _sizes(states), _with_over(MANY, varied)
    if len(states) == 1:  # It may hold the states' ids, unless hardly any recurs.
        return bool(many) and steps >= _SMALL_LOG and distinct > _NEARLY_ALL * steps
    if many:
        all_count = all(each.counts_levels for each in many)
        enough = _ENOUGH_FOR_LEVELS if all_count else _ENOUGH_FOR_MEASUREMENTS
    else:
        enough = _ENOUGH_FOR_ANY if varied and steps >= _SMALL_LOG else 0
    return distinct > limits.LIMITS["states"] or steps < enough * distinct


def _levels(profile: Profile) -> tuple[str, ...]:
    logged = (logged_levels(each, profile.role, profile.place) for each in profile.timelines)
    return tuple(sorted(set().union(*logged), key=natural_order))


def _categorical(profile: Profile) -> Reading:
    levels = _levels(profile)
    cells = profile.timelines[-1].cells
    if not levels and (
        cells.layout.window or not values.is_blank(profile.columns[-1], cells.decimal).all()
    ):
        cells.findings.warnings.append(f"{profile.name} is never known before a decision.")
        return Reading(profile.name)
    if not levels:
        raise InputError(f"Column {profile.name} is empty. Leave it out of env.columns.state.")
    fix = "Group them with env.relabel, or leave it out of env.columns.state."
    limits.check(f"Column {profile.name}, read as labels,", "levels", len(levels), fix)
    return Reading(profile.name, levels)


def _doses(actions: list[Profile]) -> tuple[Dose, ...] | None:
    """None if each distinct cell is an action of its own."""
    varied = _with_over(FEW, _untold(actions))
    has_amounts = any(map(_told, actions)) or any(each.is_fractional for each in varied)
    if not (has_amounts or _are_too_many(actions, varied)):
        return None
    if len({len(timeline.cells.roles["action"]) for timeline in actions[0].timelines}) > 1:
        raise InputError(
            "The logs have different action columns. Name them with env.columns.action."
        )
    return tuple(
        _grouped(each) if _told(each) or each in varied else Dose(each.name, None, _levels(each))
        for each in actions
    )


def _are_too_many(actions: list[Profile], varied: list[Profile]) -> bool:
    """Whether whole numbers make more actions than could be told apart."""
    if not varied:
        return False
    steps, distinct = _sizes(actions)
    may_be_doses = any(not each.counts_levels for each in _with_over(MANY, varied))
    is_thin = may_be_doses and steps < _ENOUGH_FOR_DOSES * distinct
    return is_thin or distinct > limits.LIMITS["actions"]


def _grouped(action: Profile) -> Dose:
    pairs = zip(action.columns, action.timelines, strict=True)
    given = np.concatenate([measurements(c, t.cells, t.acting)[t.steps] for c, t in pairs])
    dose = dose_of(action.name, given, _cuts(action))
    action.timelines[-1].cells.findings.guesses.append(
        f"{action.name} is a dose, grouped as {'; '.join(dose.labels)} (env.cuts, or "
        "env.columns.discrete)"
    )
    return dose
