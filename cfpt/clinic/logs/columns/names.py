"""Find which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence

from cfpt.clinic.logs.options import Columns
from cfpt.data import limits
from cfpt.errors import InputError
from cfpt.settings import suggest

REQUIRED = ("episode", "state", "action", "reward")
REPLACED_BY_EVENT = ("reward", "terminal", "censored", "next_state")
# Names that are obvious enough to guess. An earlier group wins over a later one.
_GUESSES = {
    "episode": (
        "episode episodeid trajectory trajectoryid traj trajid",
        "stay stayid icustayid admissionid hadmid encounterid",
        "patient patientid subjectid",
        "id",
        "epsid episodeindex episodeidx episodes patientunitstayid usubjid",
    ),
    "state": ("state stateid", "observation obs s", "observations states"),
    "action": ("action actionid actiontaken", "treatment a", "actions aaction"),
    "reward": ("reward rewards", "r", "rew rreward"),
    "time": ("step timestep t", "time timestamp datetime charttime", "date", "bloc"),
    "next_state": ("nextstate nextstateid nextobservation nextobs",),
    "terminal": (
        "terminal isterminal terminated",
        "terminals terminateds terminations termination",
        "done",
        "dones",
    ),
    "censored": (
        "censored iscensored cnsr",
        "truncated truncateds truncation truncations timeout timeouts timelimittruncated",
        "episodeterminals",
    ),
    "propensity": ("propensity actionprob actionprobability behaviorprob behaviourprob",),
    "site": ("site siteid hospital hospitalid center centre",),
    "cluster": (),
    "count": (),
    "event": (),
    "event_time": (),
    "code": ("code",),
    "value": ("value", "numericvalue valuenum"),
}
_OF_EVENTS = ("episode", "time", "code", "value")
_SEVERAL = ("episode", "state", "next_state", "action", "time")
_MEDS = {
    "episode": ["subject_id"],
    "time": ["time"],
    "code": ["code"],
    "value": ["numeric_value", "text_value"],
}
_HINTS = {
    "episode": " If there is none, env.columns.episode=false derives the episodes.",
    "state": " Several go in brackets: 'env.columns.state=[hr,bp]'. With none, set it to false.",
    "action": " For a column per stage, such as A1 and A2, write 'env.columns.action=A*'.",
    "reward": " For the time to an event, name env.columns.event and env.columns.event_time.",
}


def plain(name: str) -> str:
    """A header without case, spaces or punctuation."""
    name = re.sub(r"(?<=^\w)'$", "prime", unicodedata.normalize("NFKC", name).casefold().strip())
    return re.sub(r"[\W_]+", "", name)


def words_of(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).casefold()


def names_an_id(name: str) -> bool:
    is_coded = re.search(r"\b(id|code|cluster|state)$", words_of(name))
    return bool(is_coded) or plain(name) in " ".join(_GUESSES["state"]).split()


def names_a_site(name: str) -> bool:
    pattern = (
        r"(study)?(site|hosp(ital)?|cent(er|re)|clinic|country|study)(id|no|nr|num(ber)?|code)?"
    )
    return bool(re.fullmatch(pattern, plain(name)))


def names_death(name: str) -> bool:
    return bool(re.search(r"died|dies?\b|death|dead|mortal|expire|decease|fatal", words_of(name)))


def recognised(header: Sequence[str], columns: Columns) -> int:
    """How many required roles this row could fill: the header is the row that fills most."""
    cells = set(map(plain, header))
    cells |= {re.sub(r"\d+", "", cell) for cell in cells} - {""}  # obs_0, or a wide table's A1.
    roles = (*REQUIRED[:-1], "event", "event_time") if columns.event else REQUIRED
    roles = _OF_EVENTS if columns.code else roles
    wanted = (getattr(columns, role) or " ".join(_GUESSES[role]).split() for role in roles)
    return sum(any(plain(name) in cells for name in names) for names in wanted)


def locate(
    header: Sequence[str], columns: Columns, name: str, skipped: Sequence[str] = ()
) -> dict[str, list[int]]:
    """The positions of each role's columns. An optional role that is absent is left out."""
    found: dict[str, list[int]] = {}
    required: tuple[str, ...] = REQUIRED[bool(columns.count) :]  # A table of counts has no ids.
    if columns.event:  # The event says how each episode ends, and a row may be a patient.
        skipped, required = (*skipped, *REPLACED_BY_EVENT), ("state", "action")
    roles = [role for role in _GUESSES if role not in (*skipped, "code", "value")]
    for role in roles:
        if wanted := getattr(columns, role):
            key = f"env.columns.{role}"
            found[role] = [place for each in wanted for place in named(header, each, key, name)]
            if len(found[role]) > 1 and role not in _SEVERAL:
                raise InputError(f"{key} names {len(found[role])} columns. Name one.")
    for role in roles:
        wanted = getattr(columns, role)
        if wanted is None and (guess := _guess(header, role, found, name)):
            found[role] = guess
        if role in required and role not in found and (role, wanted) != ("episode", False):
            is_long = matching(header, "code") and _guess(header, "value", {}, name)
            hint = " For a table of events, set env.window." if is_long else _HINTS.get(role, "")
            raise InputError(
                f"{name}: no column is obviously the {role}. Name it with env.columns.{role}."
                f"{hint} The columns are: {listed(header)}."
            )
        if role == "state":
            fix = "Name fewer with env.columns.state."
            limits.check(name, "state columns", len(found[role]), fix)
    _check_roles(header, found, name)
    return found


def locate_events(header: Sequence[str], columns: Columns, name: str) -> dict[str, list[int]]:
    """As `locate`, for a table of events. MEDS's names come first."""
    found: dict[str, list[int]] = {}
    for role in _OF_EVENTS:
        key, wanted = f"env.columns.{role}", getattr(columns, role)
        meds = [place for each in _MEDS[role] for place in matching(header, each)]
        if wanted:
            found[role] = [place for each in wanted for place in named(header, each, key, name)]
        elif wanted is None and (guess := meds or _guess(header, role, found, name)):
            found[role] = guess
        elif role != "value":
            raise InputError(
                f"{name}: no column is obviously the {role}. Name it with {key}. The columns "
                f"are: {listed(header)}."
            )
    for role in ("site", "cluster"):
        if (wanted := getattr(columns, role)) and (places := matching(header, wanted[0])):
            found[role] = places
    return found


def listed(names: Sequence[str], most: int = 40) -> str:
    shown = [cell.strip()[:40] for cell in names if cell.strip()]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(cell if cell.isprintable() else repr(cell) for cell in shown[:most]) + rest


def matching(header: Sequence[str], wanted: str) -> list[int]:
    exact = [i for i, cell in enumerate(header) if cell.strip() == wanted.strip()]
    return exact or [i for i, cell in enumerate(header) if plain(cell) == plain(wanted) != ""]


def named(header: Sequence[str], wanted: str, key: str, name: str) -> list[int]:
    """One column, or a vector's numbered ones."""
    places = matching(header, wanted)
    if len(places) > 1:
        raise InputError(f"{name} has {len(places)} columns called {wanted}. Rename all but one.")
    places = places or _observations(header) * (wanted == "observations")
    if not (places := places or _vector(dict(enumerate(map(plain, header))), plain(wanted))):
        options = suggest(wanted, [cell for cell in header if cell]).partition("Allowed:")[0]
        raise InputError(
            f"{name} has no column {wanted} ({key}). {options}The columns are: {listed(header)}."
        )
    return places


def _observations(header: Sequence[str]) -> list[int]:
    """Minari's. A dictionary of them has a column for each key."""
    is_minari = {"terminations", "truncations"} <= {*header}
    return [i for i, cell in enumerate(header) if is_minari and cell.startswith("observations_")]


def _vector(cells: dict[int, str], stem: str) -> list[int]:
    """Only columns that count from 0, since A1 and A2 may be the stages of a trial."""
    places = [i for i, cell in cells.items() if re.fullmatch(rf"{re.escape(stem)}\d+", cell)]
    return places if any(int(cells[i][len(stem) :]) == 0 for i in places) else []


def _guess(header: Sequence[str], role: str, found: dict[str, list[int]], name: str) -> list[int]:
    taken = {place for places in found.values() for place in places}
    free = {i: plain(cell) for i, cell in enumerate(header) if i not in taken}
    if role == "next_state":
        features = (_next_names(plain(header[place])) for place in found["state"])
        following = [[i for i in free if free[i] in names] for names in features]
        if all(len(places) == 1 for places in following):
            return [places[0] for places in following]
        if len(following) > 1:
            return []
    for names in _GUESSES[role]:
        places = [i for i in free if free[i] in names.split()]
        if len(places) > 1:
            raise InputError(
                f"{name}: the {role} could be any of {listed([header[i] for i in places])}. "
                f"Name it with env.columns.{role}, after renaming any that share a name."
            )
        if places:
            return places
    if role == "state" and (marked := [i for i in free if header[i].startswith("o:")]):
        return marked  # As AI Clinician's Python ports mark observations.
    if role == "state" and (keyed := [i for i in _observations(header) if i in free]):
        return keyed
    stems = [stem for stem in " ".join(_GUESSES[role]).split() if len(stem) > 1]
    vectors = (_vector(free, stem) for stem in stems if role in ("state", "action"))
    return next(filter(None, vectors), [])


def _next_names(feature: str) -> set[str]:
    stem = feature.rstrip("0123456789")
    forms = ["next{}", "{}next", "{}prime", "{}tp1"]
    forms += ["new{}"] * stem.startswith("obs") + ["{}p", "{}2", "n{}"] * (feature == "s")
    return {
        name for f in forms for name in (f.format(feature), f.format(stem) + feature[len(stem) :])
    }


def _check_roles(header: Sequence[str], found: dict[str, list[int]], name: str) -> None:
    roles: dict[int, str] = {}
    shareable = [{"state", "time"}, {"site", "episode"}, {"site", "state"}, {"time", "event_time"}]
    shareable += [{"cluster", other} for other in ("episode", "site", "state")]
    for role, places in found.items():
        for place in places:
            if place in roles and {role, roles[place]} not in shareable:
                raise InputError(
                    f"{name}: column {header[place]} is named as both {roles[place]} and {role}. "
                    "Give each role its own column in env.columns."
                )
            roles[place] = role
    if len(found.get("next_state", found["state"])) != len(found["state"]):
        raise InputError("env.columns.next_state needs a column for each of env.columns.state.")
