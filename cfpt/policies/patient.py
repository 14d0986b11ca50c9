"""Follow one patient step by step, in the labels and units of the user's own logs."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfpt.data import Space
from cfpt.data.encodings import carried
from cfpt.data.labels import canonical
from cfpt.errors import InputError
from cfpt.policies.base import Policy, Seen
from cfpt.policies.matching import (
    action_of,
    features_as_readings,
    is_gap,
    like_state,
    position,
    readings_of,
)
from cfpt.policies.restricted import within
from cfpt.policies.support import Support, is_far, lacking

# A state's label, or its features or readings as {name: value} or in their order.
StateLabel = str | float | Mapping[str, Any] | Sequence[Any]
# An action's label, a dose, or several as {name: dose}.
ActionLabel = str | float | Mapping[str, Any]
Known = Float[np.ndarray, " columns"]


class OutsideDataWarning(UserWarning):
    """The policy was asked about something unlike the logs, and so gives no advice."""


class _Moment(NamedTuple):
    seen: Seen | None  # For a batch of one. None once the episode has ended.
    known: Known  # The last value of each reading or feature.
    flags: dict[str, str]
    reported: Known | None = None  # With its gaps, since a missing reading lifts no ban.


class Patient:
    """One patient, followed step by step. Get one from :meth:`cfpt.SavedPolicy.admit`.

    Ask for :meth:`recommend`, then report what was done and what followed with :meth:`observe`.
    """

    def __init__(
        self, policy: Policy, space: Space, state: StateLabel, support: Support | None = None
    ) -> None:
        self._policy, self._space, self._support = policy, space, support or Support()
        self._readable = space
        if space.features and not space.readings:
            self._readable = features_as_readings(space, self._support)
        self._refused = False
        self._now = self._moment(state, np.full(len(self._readable.readings or ()), np.nan))
        _warn(self._now.flags)
        self._memory = np.empty((1, 0)) if self._now.seen is None else policy.begin(self._now.seen)

    @property
    def belief(self) -> tuple[float, ...]:
        """The probability of each hidden class or state; empty for a policy without one."""
        return tuple(self._policy.belief(self._memory)[0].tolist()) if self._memory.size else ()

    @property
    def flags(self) -> dict[str, str]:
        """What was unlike the logs in the latest report, by reading, or as "state" or "action"."""
        return dict(self._now.flags)

    @property
    def has_ended(self) -> bool:
        """Whether the last state reported ends the episode."""
        seen = self._now.seen
        return seen is None or (
            not self._policy.takes_readings and bool(self._space.terminal[seen[0]])
        )

    def probabilities(self) -> dict[str, float]:
        """The policy's chance of each action now, by its label. All are 0 if it has no advice."""
        if self._refused:
            raise InputError(
                "The last observe was refused, so any advice would be out of date. "
                "Call observe again with that step corrected."
            )
        if self._now.seen is None or self.has_ended:
            raise InputError("This patient's episode has ended, so there is nothing to recommend.")
        space = self._space
        if self._now.flags.keys() - {"action"}:
            return dict.fromkeys(space.action_labels, 0.0)
        chances = self._policy.act(self._memory, self._now.seen)
        if space.bans and chances.any():
            rows = (
                space.rows(self._now.seen)
                if self._now.reported is None
                else self._now.reported[None]
            )
            if not (allowed := space.allowed(rows)).any():
                raise InputError("Every action is forbidden here. Give any missing readings.")
            chances = within(chances, allowed, space)
        return dict(zip(space.action_labels, chances[0].tolist(), strict=True))

    def recommend(self) -> str | None:
        """The label of the likeliest action now. None leaves it to the clinicians."""
        chances = self.probabilities()
        return max(chances, key=chances.__getitem__) if any(chances.values()) else None

    def observe(self, action: ActionLabel, state: StateLabel) -> None:
        """Report the action that was taken, advised or not, and the state that followed."""
        if self._now.seen is None:
            raise InputError("This patient's episode has ended. Admit them again.")
        self._refused = True  # Until the whole report is accepted.
        taken, stands_in = action_of(_plain(action), self._space)
        reached = self._moment(state, self._now.known)
        if stands_in:
            label = self._space.action_labels[taken]
            reached.flags["action"] = f"The logs never showed these doses. They count as {label}."
        _warn(reached.flags)
        if reached.seen is not None:
            step = self._now.seen, np.array([taken]), reached.seen
            self._memory = self._policy.observe(self._memory, *step)
        self._now, self._refused = reached, False

    def _moment(self, given: StateLabel, earlier: Known) -> _Moment:
        names = [column.name for column in self._space.columns]
        if isinstance(given, tuple | list | np.ndarray) and np.shape(given) == (len(names),):
            given = dict(zip(names, given, strict=True))
        if self._space.readings:
            return self._raw_moment(_plain(given), earlier)
        return self._discrete_moment(_plain(given), earlier)

    def _raw_moment(self, given: StateLabel, earlier: Known) -> _Moment:
        space, readings = self._space, self._space.readings or ()
        if not isinstance(given, Mapping):
            endings = np.array(space.state_labels)[space.terminal].tolist()
            if canonical(given) in endings:
                return _Moment(None, earlier, {})
            if len(readings) > 1:
                raise InputError(
                    f"Give readings as {{name: value}}, such as {{{readings[0].name!r}: ...}}, "
                    f"or an ending: {'; '.join(endings)}."
                )
            given = {readings[0].name: given}
        row, flags = readings_of(given, readings), {}
        for reading, value, usual in zip(readings, row, self._support.ranges, strict=False):
            if usual and not reading.levels and is_far(value, usual):
                side = "below" if value < usual[0] else "above"
                flags[reading.name] = (
                    f"{reading.name} is {value:g}, far {side} the logged values. Check its units."
                )
        known = carried(earlier, row)
        state = space.states_of(known[None])
        if reasons := lacking(self._policy, self._support, known[None]):
            flags["state"] = next(iter(reasons))
        return _Moment(row[None] if self._policy.takes_readings else state, known, flags, row)

    def _discrete_moment(self, given: StateLabel, earlier: Known) -> _Moment:
        space, features, flags = self._space, self._space.features, {}
        row = None
        if features is None and isinstance(given, Mapping) and list(given) == [space.state_name]:
            given = given[space.state_name]
        if features is None and is_gap(given):
            state = int(space.terminal.argmin())
            return _Moment(np.array([state]), earlier, {"state": "The state is not known."})
        if not isinstance(given, Mapping):
            state = position("state", space.state_labels, given)
            known = features.values[state].astype(float) if features else earlier
        elif features is None:
            raise InputError(f"{dict(given)} does not name a state. Give a state's id.")
        else:
            row = readings_of(given, self._readable.readings or ())
            known, exact = carried(earlier, row), (features.values == row).all(axis=1)
            state = int(exact.argmax() if exact.any() else self._readable.states_of(known[None])[0])
            if np.isnan(known).all():
                flags["state"] = "No feature is known."
            elif (np.abs(known - features.values[state]) > 0).any():
                if (like := like_state(self._policy, space, known)) is None:
                    flags["state"] = "The logs never showed this combination."
                state = state if like is None else like
        if self._support.visits and not (self._support.visits[state] or space.terminal[state]):
            flags["state"] = "No logged patient was treated in this state."
        return _Moment(np.array([state]), known, flags, row)


def _plain(given: Any) -> Any:
    return given.to_dict() if isinstance(given, pd.Series) else given


def _warn(flags: dict[str, str]) -> None:
    for message in flags.values():
        warnings.warn(message, OutsideDataWarning, stacklevel=3)
