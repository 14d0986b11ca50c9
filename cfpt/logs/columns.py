"""Find which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence

from cfpt.errors import InputError
from cfpt.logs.options import Columns
from cfpt.settings import suggest

REQUIRED = ("episode", "state", "action", "reward")
# Names that are obvious enough to guess. An earlier group wins over a later one.
_GUESSES = {
    "episode": (
        "episode episodeid trajectory trajectoryid traj trajid",
        "stay stayid icustayid admissionid hadmid encounterid",
        "patient patientid subjectid",
        "id",
    ),
    "state": ("state stateid", "observation obs s"),
    "action": ("action actionid actiontaken", "treatment a"),
    "reward": ("reward rewards", "r"),
    "time": ("step timestep t", "time timestamp datetime charttime", "date", "bloc"),
    "next_state": ("nextstate nextstateid nextobservation nextobs",),
    "terminal": ("terminal isterminal terminated", "done"),
    "propensity": ("propensity actionprob actionprobability behaviorprob behaviourprob",),
}


def plain(name: str) -> str:
    """A header without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def recognised(header: Sequence[str], columns: Columns) -> int:
    """How many required roles this row could fill: the header is the row that fills most."""
    cells = set(map(plain, header))
    wanted = (getattr(columns, role) or " ".join(_GUESSES[role]).split() for role in REQUIRED)
    return sum(any(plain(name) in cells for name in names) for names in wanted)


def locate(header: Sequence[str], columns: Columns, name: str, site: str) -> dict[str, list[int]]:
    """The positions of each role's columns. An optional role that is absent is left out."""
    found: dict[str, list[int]] = {}
    for role in _GUESSES:
        wanted = getattr(columns, role)
        if role == "propensity" and site == "source":
            continue  # Only the target log is importance-sampled.
        if wanted and len(wanted) > 1 and role not in ("episode", "state", "next_state", "action"):
            raise InputError(f"env.columns.{role} names {len(wanted)} columns. Name one.")
        if wanted:
            found[role] = [_named(header, each, role, name) for each in wanted]
    for role in _GUESSES:
        if getattr(columns, role) is None and (role, site) != ("propensity", "source"):
            guess = _guess(header, role, found, name)
            found |= {role: guess} if guess else {}
        if role in REQUIRED and role not in found:
            raise InputError(
                f"{name}: no column is obviously the {role}. Name it with env.columns.{role}. "
                f"The columns are: {_listed(header)}."
            )
    _check_roles(header, found, name)
    return found


def _listed(header: Sequence[str]) -> str:
    return ", ".join(cell.strip()[:40] for cell in header[:40] if cell.strip())


def _named(header: Sequence[str], wanted: str, role: str, name: str) -> int:
    exact = [i for i, cell in enumerate(header) if cell.strip() == wanted.strip()]
    places = exact or [i for i, cell in enumerate(header) if plain(cell) == plain(wanted)]
    if len(places) > 1:
        raise InputError(f"{name} has {len(places)} columns called {wanted}. Rename all but one.")
    if not places:
        options = suggest(wanted, _listed(header).split(", "))
        raise InputError(f"{name} has no column {wanted} (env.columns.{role}). {options}")
    return places[0]


def _guess(header: Sequence[str], role: str, found: dict[str, list[int]], name: str) -> list[int]:
    taken = {place for places in found.values() for place in places}
    free = {i: plain(cell) for i, cell in enumerate(header) if i not in taken}
    if role == "next_state":
        features = (plain(header[place]) for place in found["state"])
        following = [[i for i in free if free[i] in (f"next{f}", f"{f}next")] for f in features]
        if all(len(places) == 1 for places in following):
            return [places[0] for places in following]
        if len(following) > 1:
            return []
    for names in _GUESSES[role]:
        places = [i for i in free if free[i] in names.split()]
        if len(places) > 1:
            raise InputError(
                f"{name}: the {role} could be any of {_listed([header[i] for i in places])}. "
                f"Name it with env.columns.{role}, after renaming any that share a name."
            )
        if places:
            return places
    return []


def _check_roles(header: Sequence[str], found: dict[str, list[int]], name: str) -> None:
    roles: dict[int, str] = {}
    for role, places in found.items():
        for place in places:
            if place in roles and {role, roles[place]} != {"state", "time"}:
                raise InputError(
                    f"{name}: column {header[place]} is named as both {roles[place]} and {role}. "
                    "Give each role its own column in env.columns."
                )
            roles[place] = role
    if len(found.get("next_state", found["state"])) != len(found["state"]):
        raise InputError("env.columns.next_state needs a column for each of env.columns.state.")
