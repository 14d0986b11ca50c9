"""A table's columns by role, and what was found on the way."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.spellings import respelt
from cfpt.clinic.logs.cells.table import LogColumn, LogTable, Positions, RowMask
from cfpt.clinic.logs.cells.times import in_years
from cfpt.clinic.logs.columns.names import listed, locate, matching, named
from cfpt.clinic.logs.options import Layout, LogFile
from cfpt.data.claims import Caution
from cfpt.data.labels import canonical
from cfpt.errors import InputError

ALIKE = "(no state)"  # The column that stands in where nothing tells patients apart.


@dataclass
class Findings:
    """Each guess names the key that overrides it. `ignored` counts what was left out, and why."""

    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)  # Warnings for the verdict too.
    notes: list[str] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True, eq=False)
class LogCells:
    name: str
    site: str  # "source" or "target", as in the keys.
    file: LogFile
    layout: Layout
    roles: dict[str, list[LogColumn]]
    unused: list[LogColumn]
    findings: Findings
    usual_decimal: str
    shown_decimal: str | None  # What the user said, or the rewards and times show.
    implied: tuple[str, ...] = ()  # State columns that the reader added unasked.
    may_wait: bool = False  # For every outcome, as a target that has a source may.

    def __len__(self) -> int:
        return len(self.roles["action"][0].cells)

    @property
    def decimal(self) -> str:
        return self.shown_decimal or self.usual_decimal

    def take(self, rows: Positions) -> "LogCells":
        roles = {role: [c.take(rows) for c in group] for role, group in self.roles.items()}
        return replace(self, roles=roles, unused=[column.take(rows) for column in self.unused])

    def with_role(self, role: str, *columns: LogColumn) -> "LogCells":
        unused = [column for column in self.unused if column not in columns]
        return replace(self, roles=self.roles | {role: list(columns)}, unused=unused)

    def blank(self, role: str, marker: str | None = None, among: RowMask | None = None) -> RowMask:
        """Where all of a role's cells are empty or hold the marker."""
        blank = np.ones(len(self), bool) if among is None else among.copy()
        for column in self.roles[role]:
            if blank.any():
                blank &= values.is_blank(column, self.decimal, marker)
        return blank

    def flags(self, role: str, used: RowMask) -> RowMask:
        if role not in self.roles:
            return np.zeros(len(self), bool)
        return values.flags(self.roles[role][0], self.decimal, used, role) & used


def cells_of(
    table: LogTable, file: LogFile, layout: Layout, site: str, has_sites: bool
) -> LogCells:
    columns = layout.columns
    if columns.state is False and table.columns:
        first = table.columns[0]
        alike = LogColumn(first.file, ALIKE, pa.repeat("all", len(first.cells)), first.row_numbers)
        table = replace(table, columns=[*table.columns, alike])
        columns = columns.model_copy(update={"state": (ALIKE,)})
    header = table.header
    for role in ("propensity", "cluster", "count") * (site == "source"):  # It may lack them.
        if not all(matching(header, name) for name in getattr(columns, role) or ()):
            columns = columns.model_copy(update={role: False})
    places = locate(header, columns, table.name, skipped=() if has_sites else ("site",))
    findings = Findings(warnings=list(table.warnings), notes=list(table.notes))
    relabelled = _relabelled(table, layout, places, site, findings)
    roles = {role: [relabelled[i] for i in group] for role, group in places.items()}
    for group in roles.values():
        for column in group:
            values.refuse_errors(column)
    if "reward" in roles and layout.rewards is None:
        roles["reward"] = list(map(values.yes_as_one, roles["reward"]))
    taken = {place for group in places.values() for place in group}
    ignored: set[int] = set()
    for name in columns.ignore or ():
        if site == "target" or matching(header, name):
            ignored |= {
                *(matching(header, name) or named(header, name, "env.columns.ignore", table.name))
            }
    unused = [c for place, c in enumerate(relabelled) if place not in taken | ignored and c.name]
    findings.ignored["empty rows"] = table.empty_rows
    if guessed := [role for role in roles if getattr(columns, role) is None]:
        findings.guesses.append(f"found by name: {', '.join(guessed)} (env.columns.ROLE=NAME)")
    numeric = [c for r in ("reward", "propensity", "time", "event_time") for c in roles.get(r, [])]
    shown, doubtful = values.decimal_mark(numeric, table.delimiter)
    if doubtful and not file.decimal:
        values.refuse_doubtful(doubtful, site)
    usual = values.usual_mark(table.delimiter)
    years = [in_years(column, usual, file.dayfirst) for column in roles["state"]]
    if dated := [
        new.name for new, old in zip(years, roles["state"], strict=True) if new is not old
    ]:
        findings.guesses.append(f"the dates of {listed(dated)} are read as years, as in 2020.5")
    roles |= {
        "state": years,
        "(ignored)": [relabelled[place] for place in sorted(ignored - taken)],
        **table.derived,
    }
    unused += roles.pop("(unused)", [])
    return LogCells(
        table.name, site, file, layout, roles, unused, findings, usual, file.decimal or shown
    )


def _relabelled(
    table: LogTable, layout: Layout, places: dict[str, list[int]], site: str, findings: Findings
) -> list[LogColumn]:
    columns, decimal = list(table.columns), values.usual_mark(table.delimiter)
    following = dict(zip(places["state"], places.get("next_state", []), strict=False))
    for name, new in (layout.relabel or {}).items():
        if site == "source" and not matching(table.header, name):
            continue
        chosen = named(table.header, name, "env.relabel", table.name)
        for place in chosen + [following[each] for each in chosen if each in following]:
            column = columns[place]
            old = [values.label(text, decimal) or "NA" for text in column.texts]
            if place in chosen and site == "target" and new.keys().isdisjoint(old):
                findings.warnings.append(
                    f"env.relabel changes nothing, as {column.name} has no {listed(list(new), 8)}."
                )
            columns[place] = values.relabelled(column, new, decimal)
    return columns


def at_sites(cells: LogCells, target_sites: tuple[str, ...]) -> LogCells:
    """The rows of this log's sites. A source that names none takes all but the target's."""
    own = cells.file.site
    (column,), _ = respelt(cells.roles["site"][:1], map(canonical, own or target_sites))
    cells = cells.with_role("site", column)
    codes, names = values.labels(column, cells.decimal)
    key, sites = f"env.{cells.site}.site", f"Column {column.name} has {listed(names)}."
    if not own and cells.site == "target":
        raise InputError(f"{key} is not set. Name the target's site. {sites}")
    wanted = [values.label(name, ".") or name for name in own or target_sites]
    if own and (absent := [name for name in wanted if name not in names]):
        raise InputError(f"{key}: {cells.name} has no site {absent[0]}. {sites}")
    chosen = [name for name in names if (name in wanted) == bool(own)]
    if not chosen:
        raise InputError(
            f"{cells.name} has no site but the target's. Set env.source.site=false to do without "
            "a source."
        )
    kept = values.places_in(chosen, names)[codes] >= 0
    cells.findings.ignored["rows with no site"] = int((codes < 0).sum())
    cells.findings.ignored["rows of other sites"] = int((~kept & (codes >= 0)).sum())
    cells = replace(cells, name=f"{cells.name} ({column.name} {listed(chosen, 5)})")
    return _apart_by_site(cells.take(np.flatnonzero(kept)), codes[kept])


def _apart_by_site(cells: LogCells, site: np.ndarray) -> LogCells:
    """Hospitals that each count their patients from 1 do not share them."""
    episode = values.combine([column.codes for column in cells.roles["episode"]])
    if values.combine([episode, site]).max() == episode.max():
        return cells
    cells.findings.guesses.append(
        "an id that occurs at several sites is a separate episode at each (env.columns.episode)"
    )
    return cells.with_role("episode", *cells.roles["site"], *cells.roles["episode"])
