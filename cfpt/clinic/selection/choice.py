"""Choose among candidates by their gains on held-out target patients."""

from collections.abc import Mapping

import pandas as pd

from cfpt.clinic.doubly_robust.held_out import HeldOut, common_share, lead_of
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.learners.constant import Constant
from cfpt.clinic.learners.rule import Rule
from cfpt.latent.method.fitting import Latent
from cfpt.methods.adaptive.method import Adaptive

# The order in which methods usually earn on long courses. All others stand in the middle.
_STANDING: dict[type, int] = {Latent: -2, Adaptive: -1, Rule: 1, Constant: 2}
TO_PERSONALISE = 2  # Standard errors.


def choice(candidates: Mapping[str, Candidate], table: pd.DataFrame) -> str:
    """The simplest candidate that is about as good as the leader. Only importance weights can rank
    policies finely, so where they die out, the lead goes by standing."""
    held_out = {name: each.held_out for name, each in candidates.items()}
    is_shown, is_weighted = table["bound"] > 0, table["rests_on"] == "weights"
    names = list(table.index[is_shown] if is_shown.any() else table.index)
    names.sort(key=lambda name: _STANDING.get(type(candidates[name].method), 0))
    is_course = held_out[names[0]].log.lengths.max() > 1
    if not is_weighted[names[:1] if is_course else names].any():
        return _unbeaten(names, held_out)
    leader = table["gain"][is_weighted & table.index.isin(names)].idxmax()
    # One standard error is the rule of Breiman et al. (1984). To treat patients differently takes
    # two, unless only that shows a gain.
    for kind in (Constant, Rule):
        for name in (n for n in table.index[is_weighted] if isinstance(candidates[n].method, kind)):
            lead = lead_of(held_out[leader], held_out[name])
            errors = TO_PERSONALISE if kind is Constant and name in names else 1
            if name == leader or lead.mean <= errors * lead.error:
                return name
    return leader


def _unbeaten(names: list[str], held_out: Mapping[str, HeldOut]) -> str:
    """The first, unless another clearly gains more where both are followed only sometimes."""
    best, *others = names
    for name in others:
        pair = held_out[name], held_out[best]
        if share := common_share(pair):
            lead = lead_of(*pair, "weights", share)
            best = name if lead.mean > lead.margin() else best
    return best
