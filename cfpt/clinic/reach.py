"""Groups of patients who had no chance of being followed to the end, as in a short arm or a late
year of entry. No weight can make up for them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cfpt.clinic.policies.guideline import in_words
from cfpt.data import Space
from cfpt.data.claims import Aim
from cfpt.data.conditions import Condition, round_limits
from cfpt.data.episodes import Episodes
from cfpt.data.follow_up import Patients, PerPatient
from cfpt.data.plain import chance_of_staying

LEAST_CHANCE = 0.02  # Of staying, so that no patient stands for more than 50.
# A smaller share of all patients, or a smaller number, can hardly move a value.
_SLIGHT_SHARE, _FEWEST = 0.02, 10
# An arm's last few patients must not each stand for many, or nothing shows their spread.
_HANDFUL, _THIN_CHANCE = 5, 0.2
_AMPLE_CHANCE = 0.25  # Of staying, up to a follow-up that is suggested.
_MOST_PATIENTS, _MOST_GROUPS = 20_000, 20  # Budgets of time. The second is for each column.


class Unfollowed(NamedTuple):
    who: Condition | int  # Or their first action.
    patients: int
    until: float  # Next to none of them was followed beyond this.
    supported: float  # Enough of them were followed this long.


def unfollowed(space: Space, log: Episodes) -> list[Unfollowed]:
    """The arms that are such, then each column's largest such group."""
    spells = log.followed(space)
    if not spells.lost.any():
        return []
    seen, lost, action = spells.last_seen, spells.lost, log.action[log.bounds[:-1]]
    found = []
    for arm in np.unique(action).tolist():
        if times := _runs_out(seen, lost, action == arm, thin=_THIN_CHANCE):
            found.append(Unfollowed(arm, int((action == arm).sum()), *times))
    # A short arm would make any group that mostly gets it look short too.
    others = np.flatnonzero(~np.isin(action, np.array([each.who for each in found])))
    first = space.rows_of(log)[log.bounds[:-1]]
    some = others[:: len(others) // _MOST_PATIENTS + 1]
    seen, lost, rows = seen[some], lost[some], first[some]
    if not lost.any():
        return found
    usual = chance_of_staying(seen, lost)[1][-1]
    for place, column in enumerate(space.columns):
        own = [
            Unfollowed(group, int(group.holds(first).sum()), *times)
            for group in _groups(place, column.levels is None, rows[:, place])
            if (times := _runs_out(seen, lost, group.holds(rows), usual=usual))
        ]
        if own:
            largest = max(own, key=lambda each: each.patients)
            found.append(largest._replace(supported=min(each.supported for each in own)))
    return found


def _groups(place: int, is_measured: bool, values: PerPatient) -> Iterator[Condition]:
    if is_measured:
        for limit in round_limits(values, _MOST_GROUPS):
            yield from (Condition(place, high=limit), Condition(place, low=limit))
    else:
        levels, counts = np.unique(values[values >= 0].astype(int), return_counts=True)
        commonest = levels[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]]
        yield from (Condition(place, (level,)) for level in commonest.tolist())


def _runs_out(
    seen: PerPatient, lost: Patients, inside: Patients, thin: float = 0, usual: float = 1
) -> tuple[float, float] | None:
    """When the group's follow-up runs out, and until when it is ample. At the `usual` chance of
    staying, so many would have been followed that their absence is no accident."""
    if (lost & inside).sum() < _FEWEST:
        return None
    times, chance = chance_of_staying(seen[inside], lost[inside])
    staying = inside.sum() - np.sort(seen[inside]).searchsorted(times, "right")
    is_out = (chance < LEAST_CHANCE) | (chance < thin) & (staying < _HANDFUL)
    if not is_out.any():
        return None
    out = int(is_out.argmax())
    leaving = (lost & inside & (seen == times[out])).sum()
    # Those who would still have been at risk, had nobody been lost.
    waiting = (staying[out] + leaving) / np.append(1, chance)[out]
    if waiting < _SLIGHT_SHARE * len(seen) or waiting * usual < _FEWEST:
        return None
    return float(times[out]), float(times[(chance < _AMPLE_CHANCE).argmax()])


def rounded_down(time: float) -> float:
    """To two digits."""
    digit = 10 ** (np.floor(np.log10(time)) - 1)
    return float(f"{np.floor(time / digit + 1e-9) * digit:.2g}")


_MOST_NAMED = 3


def shortfalls(found: Sequence[Unfollowed], space: Space, aim: Aim) -> tuple[str, str]:
    """The finding, and the advice."""

    def sentence(each: Unfollowed) -> str:
        who = (
            f"given {space.action_labels[each.who]}"
            if isinstance(each.who, int)
            else f"whose {in_words((each.who,), space)}"
        )
        what = f"was followed past time {aim.time_text(each.until)}"
        what = what if aim.is_timed else "has a known outcome"
        return f"Of the {each.patients:,} patients {who}, next to none {what}."

    advice = "Leave them out, as env.where can, or use an outcome that they have."
    if aim.is_timed and (time := min(each.supported for each in found)) > 0:
        advice = f"Every group supports env.follow_up={aim.time_text(rounded_down(time * 0.999))}."
    return " ".join(map(sentence, found[:_MOST_NAMED])), advice
