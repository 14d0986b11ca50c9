"""Make a saved policy act on another log, by matching labels and column names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import Episodes, Reading, Space
from cfpt.errors import InputError
from cfpt.policies.base import Policy, Seen
from cfpt.policies.encoded import on_readings
from cfpt.policies.matching import features_as_readings, place_of
from cfpt.policies.restricted import unrestricted
from cfpt.policies.saved import SavedPolicy
from cfpt.policies.tabular import TabularPolicy
from cfpt.policies.translated import TranslatedPolicy, TranslatedReadingsPolicy, View


def adapted(saved: SavedPolicy, space: Space, fallback: TabularPolicy | None = None) -> Policy:
    """The saved policy over the states or readings, and the actions, of `space`.

    `fallback`, a policy over `space`, acts where the saved one has no advice. Without it, a policy
    that could need one is refused.
    """
    policy = _translated(saved, space)
    tabular = isinstance(policy.inner, TabularPolicy) and not policy.takes_readings
    if fallback is None:
        _refuse_gaps(policy, every_action=not tabular)
    elif fallback.probabilities.shape != policy.fallback.shape:
        raise InputError("The fallback must be a policy over the log's own states and actions.")
    table = np.full_like(policy.fallback, 1 / space.n_actions)
    policy = replace(policy, fallback=fallback.probabilities if fallback else table)
    return TabularPolicy(_on_admission(policy)) if tabular else policy


def unadvised(saved: SavedPolicy, space: Space) -> Bool[np.ndarray, " states"]:
    """The live states of `space` in which a newly admitted patient gets the fallback's advice."""
    return ~_on_admission(_translated(saved, space)).any(axis=1) & ~space.terminal


def unadvised_steps(saved: SavedPolicy, space: Space, log: Episodes) -> Bool[np.ndarray, " steps"]:
    """The logged steps at which the fallback acts."""
    return _translated(saved, space).along(log).sum(axis=1) == 0


def _translated(saved: SavedPolicy, space: Space) -> TranslatedPolicy:
    """With a fallback of zeros, which shows where one is needed."""
    inner, own = saved.policy, saved.space
    if own.readings is None and space.readings is None:
        view = _state_view(own, space)
    else:
        if own.readings is None and own.features:
            own = features_as_readings(own, saved.support)
            inner = on_readings(inner, own)
        view = _readings_view(inner, own, space)
    kind = TranslatedReadingsPolicy if space.readings else TranslatedPolicy
    actions, nothing = _own_actions(own, space), np.zeros((space.n_states, space.n_actions))
    return kind(saved.policy, saved.space, saved.support, inner, space, view, actions, nothing)


def _on_admission(policy: TranslatedPolicy) -> Float[np.ndarray, "states actions"]:
    space = policy.space
    seen = space.typical_readings if policy.takes_readings else np.arange(space.n_states)
    return policy.act(policy.begin(seen), seen)


def _refuse_gaps(policy: TranslatedPolicy, every_action: bool) -> None:
    space, labels = policy.space, policy.own.action_labels
    absent = [label for own, label in enumerate(labels) if own not in policy.own_action]
    if absent and every_action:
        raise InputError(
            f"The log never shows the saved policy's actions {_some(absent)}. Give a fallback."
        )
    if (lacking := ~_on_admission(policy).any(axis=1) & ~space.terminal).any():
        states = _some(np.array(space.state_labels)[lacking].tolist())
        raise InputError(
            f"The saved policy has no advice that the log shows for the states {states}. "
            "Give a fallback."
        )


def _state_view(own: Space, space: Space) -> View:
    own_keys, keys = list(own.state_labels), list(space.state_labels)
    if own.features and space.features:
        own_keys = _described(own, list(range(len(own.features.names))))
        keys = _described(space, _places(own.features.names, space.features.names, "state"))
    places = {key: state for state, key in enumerate(own_keys) if not own.terminal[state]}
    states = np.array([places.get(key, -1) for key in keys])
    if (states[~space.terminal] < 0).all():
        raise InputError(
            f"The saved policy knows none of the log's states. It has {_some(list(places))}, and "
            f"the log has {_some(keys)}. Use the same state columns and labels."
        )
    return lambda seen: (np.maximum(states[seen], 0), states[seen] >= 0)


def _described(space: Space, columns: list[int]) -> list[str]:
    """Each state's levels in these features. A bare outcome has none, and keeps its label."""
    features = space.features
    assert features is not None
    return [
        "|".join(features.levels[c][values[c]] for c in columns) if values.min() >= 0 else label
        for label, values in zip(space.state_labels, features.values, strict=True)
    ]


def _readings_view(policy: Policy, own: Space, space: Space) -> View:
    """A level that the policy never saw is a gap to it."""
    columns, table = space.readings, None
    if columns is None and (features := space.features):
        columns = tuple(map(Reading, features.names, features.levels))
        table = np.where(features.values >= 0, features.values, np.nan)
    if own.readings is None or columns is None:
        with_ids = "The saved policy" if own.readings is None else "The log"
        raise InputError(
            f"{with_ids} has state ids, and the other has readings. Use the same state columns."
        )
    wanted = own.readings
    used = _columns_used(unrestricted(policy), own)
    places = _places([wanted[c].name for c in used], [column.name for column in columns], "state")
    codes = [_codes(wanted[c], columns[place]) for c, place in zip(used, places, strict=True)]

    def view(seen: Seen) -> tuple[Seen, Bool[np.ndarray, " patients"]]:
        theirs = seen if table is None else table[seen]
        rows = np.full((len(seen), len(wanted)), np.nan)
        for column, values, code in zip(used, theirs.T[places], codes, strict=True):
            level = None if code is None else np.nan_to_num(values, nan=-1).astype(int)
            rows[:, column] = values if code is None else code[level]
        return rows if policy.takes_readings else own.states_of(rows), np.ones(len(seen), bool)

    return view


def _columns_used(policy: Policy, own: Space) -> list[int]:
    if (used := policy.columns_used()) is None:
        return list(range(len(own.columns)))
    return sorted({*used, *(condition.column for ban in own.bans for condition in ban.group)})


def _codes(own: Reading, theirs: Reading) -> Float[np.ndarray, " levels_plus_1"] | None:
    """What each of their levels reads as, then a gap. None if both are measurements."""
    if theirs.levels is None:
        if own.levels is None:
            return None
    elif own.levels:
        if set(own.levels) & set(theirs.levels):
            places = {level: place for place, level in enumerate(own.levels)}
            return np.array([*(places.get(level, np.nan) for level in theirs.levels), np.nan])
    else:
        try:
            return np.array([*map(float, theirs.levels), np.nan])
        except ValueError:
            pass
    kinds = [_some(list(each.levels)) if each.levels else "measurements" for each in (own, theirs)]
    raise InputError(
        f"{own.name} holds {kinds[0]} for the saved policy, and {kinds[1]} in the log. "
        "Write it the same way in both."
    )


def _own_actions(own: Space, space: Space) -> Int[np.ndarray, " actions"]:
    labels = list(space.action_labels)
    if own.doses and space.doses:
        order = list(range(len(space.doses)))
        if len(own.doses) > 1 or len(order) > 1:
            names = [[dose.name for dose in each] for each in (own.doses, space.doses)]
            order = _places(names[0], names[1], "action")
        for mine, theirs in zip(own.doses, (space.doses[i] for i in order), strict=True):
            if mine.cuts and mine.cuts != theirs.cuts:
                cuts = ",".join(f"{cut:.12g}" for cut in mine.cuts)
                raise InputError(
                    f"The saved policy bins {mine.name} at other doses than the log does. "
                    f"Give its own: env.cuts={{{theirs.name}:[{cuts}]}}."
                )
        if len(order) == len(space.doses):
            labels = [
                "|".join(space.doses[i].labels[levels[i]] for i in order)
                for levels in space.action_levels
            ]
    places = {label: place for place, label in enumerate(own.action_labels)}
    if not places.keys() & set(labels):
        raise InputError(
            f"The saved policy knows none of the log's actions. It has {_some(list(places))}, and "
            f"the log has {_some(labels)}. Use the same action labels."
        )
    return np.array([places.get(label, -1) for label in labels])


def _places(wanted: Sequence[str], names: Sequence[str], role: str) -> list[int]:
    places = [place_of(name, names) for name in wanted]
    if absent := [name for name, place in zip(wanted, places, strict=True) if place is None]:
        raise InputError(
            f"The saved policy needs the columns {_some(absent)}. Add them to env.columns.{role}."
        )
    return [place for place in places if place is not None]


def _some(labels: list[str]) -> str:
    return ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")
