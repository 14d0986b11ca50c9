"""The textbook's estimates, with no model: a mean of the known outcomes, or Kaplan and Meier's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfpt.data.claims import Number
from cfpt.data.follow_up import FollowUp, Patients, PerPatient


class PlainArm(NamedTuple):
    action: str
    patients: int
    lost: int
    value: Number


class PlainAnswer(NamedTuple):
    """In the user's units, for everyone and by first action."""

    method: str
    all: Number
    arms: list[PlainArm]


def chance_of_staying(
    last_seen: PerPatient, lost: Patients
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"]]:
    """Each time of a loss, and the chance of being followed beyond it. Other ends come first."""
    times, losses = np.unique(last_seen[lost], return_counts=True)
    staying = len(last_seen) - np.sort(last_seen).searchsorted(times, "right")
    return times, np.cumprod(staying / (staying + losses))


def shares_of(last_seen: PerPatient, lost: Patients) -> PerPatient:
    """The share of all patients that each stands for. Sums over them are the estimates of Kaplan
    and Meier (Satten and Datta 2001), and with competing events of Aalen and Johansen (1978)."""
    times, chance = chance_of_staying(last_seen, lost)
    before = np.append(1, chance)[times.searchsorted(last_seen)]
    return ~lost / before / len(lost)


def plain_value(spells: FollowUp) -> float:
    """NaN if no outcome is known."""
    aim, lost = spells.aim, spells.lost
    if not aim.is_timed:
        return spells.early.overall(spells.returns[~lost].mean()) if not lost.all() else np.nan
    events = shares_of(spells.last_seen, lost) * spells.event
    free = 1 - events.sum()
    if aim.measure == "time":
        free = free * aim.until + events @ spells.free_until
    return spells.early.overall(aim.reward_for(free))


def logged_mean(spells: FollowUp) -> float:
    """A cut episode's summed rewards are a logged return. A missing outcome is none."""
    if spells.aim.measure != "sum":
        return np.nan if spells.is_pending else plain_value(spells)
    is_logged = spells.last_seen == spells.stop[spells.last]
    return spells.early.overall(spells.returns[is_logged].mean()) if is_logged.any() else np.nan
