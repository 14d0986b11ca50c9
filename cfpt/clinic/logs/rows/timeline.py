"""From a table to its episodes' rows, refusing whatever could be misread."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, LogTable, Positions, RowMask, mask
from cfpt.clinic.logs.columns.names import matching, names_a_site, plain
from cfpt.clinic.logs.columns.roles import Findings, LogCells, at_sites, cells_of
from cfpt.clinic.logs.layouts import wide
from cfpt.clinic.logs.options import Layout, LogFile
from cfpt.clinic.logs.rows.choosing import counted, refuse_stacked
from cfpt.clinic.logs.rows.ordering import (
    Clock,
    EpisodeCodes,
    check_order,
    in_order,
    read_clock,
    tells_time,
)
from cfpt.clinic.logs.rows.padding import find_marker, parts_of, state_marker
from cfpt.clinic.logs.rows.splitting import refuse_repeated_patients, with_episodes
from cfpt.data import limits
from cfpt.errors import InputError

Episodic = Bool[np.ndarray, " episodes"]
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_YEARS = 5  # Rows may be out of order, but a patient is seldom so much younger in the next.
_WITH_THE_ACTION = ("action", "reward", "propensity", "terminal", "censored")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Episode `i` takes its actions in rows `steps[bounds[i]:bounds[i + 1]]` of the cells."""

    cells: LogCells
    steps: Positions
    bounds: Int[np.ndarray, " episodes_plus_1"]
    final: Int[np.ndarray, " episodes"]  # The row after its last action, or -1.
    shows_final: Episodic  # Whether that row holds a state.
    padding: Positions
    marker: str | None
    ids: tuple[str, ...]

    @cached_property
    def lengths(self) -> Int[np.ndarray, " episodes"]:
        return np.diff(self.bounds)

    @cached_property
    def last(self) -> Int[np.ndarray, " episodes"]:
        """Each episode's last step."""
        return self.bounds[1:] - 1

    @cached_property
    def episode(self) -> Int[np.ndarray, " steps"]:
        return np.repeat(np.arange(len(self.ids)), self.lengths)

    @cached_property
    def acting(self) -> RowMask:
        return self.mask(self.steps)

    @cached_property
    def shows_next(self) -> Bool[np.ndarray, " steps"]:
        """Whether the next-state columns hold a state."""
        if "next_state" not in self.cells.roles:
            return np.zeros(len(self.steps), bool)
        marker = state_marker(self.cells, self.marker, ~self.acting)
        return ~self.cells.blank("next_state", marker)[self.steps]

    def mask(self, *positions: Positions) -> RowMask:
        return mask(len(self.cells), *positions)

    def keeping(self, kept: Bool[np.ndarray, " steps"]) -> "Timeline":
        """An episode that loses its last step loses its final state too."""
        if kept.all():
            return self
        lengths = np.bincount(self.episode[kept], minlength=len(self.ids))
        has_steps, is_whole = lengths > 0, kept[self.last]
        cells = self.cells
        if not is_whole[has_steps].all():
            cells = replace(
                cells, roles={r: c for r, c in cells.roles.items() if r != "next_state"}
            )
        return replace(
            self,
            cells=cells,
            steps=self.steps[kept],
            bounds=np.append(0, np.cumsum(lengths[has_steps])),
            final=np.where(is_whole, self.final, -1)[has_steps],
            shows_final=(self.shows_final & is_whole)[has_steps],
            ids=self.ids if has_steps.all() else tuple(np.array(self.ids, object)[has_steps]),
        )


def read_timeline(
    table: LogTable, file: LogFile, layout: Layout, site: str, target_sites: tuple[str, ...]
) -> Timeline:
    _refuse_totals(table.columns[0])
    history = None
    if wide.is_wide(table, layout):
        table, layout, history = wide.lengthen(table, layout)
    named = layout.columns.site
    if site == "target":
        has_sites = bool(named or file.site)
    else:  # A source's own file need not have the column.
        is_absent = named and not matching(table.header, named[0])
        has_sites = bool(file.site or ((target_sites or named) and not is_absent))
    cells = cells_of(table, file, layout, site, has_sites)
    if file.site and "site" not in cells.roles:
        raise InputError(f"env.{site}.site needs a column of sites. Name it with env.columns.site.")
    if history is not None:
        cells = wide.with_stages(cells, history)
    if "episode" not in cells.roles:
        if layout.columns.episode is None and "count" not in cells.roles:
            refuse_repeated_patients(cells)
        cells = with_episodes(cells)
    if "site" in cells.roles:
        cells = at_sites(cells, target_sites)
    refuse_stacked(cells)
    return _within_sites(counted(cells))


def _within_sites(cells: LogCells) -> Timeline:
    """Sites may each number their patients from 1. Records that cannot be one patient's say so."""
    if (site := _site_of_ids(cells)) is None:
        return arranged(cells)
    ids = ",".join(each.name for each in (site, *cells.roles["episode"]))
    try:
        arranged(replace(cells, findings=Findings()))
    except InputError:
        cells.findings.guesses.append(f"each {site.name} has its own ids (env.columns.episode)")
        apart = cells.with_role("episode", site, *cells.roles["episode"])
        return arranged(replace(apart, unused=cells.unused))
    if site not in cells.unused:  # The user made it part of a state that changes.
        return arranged(cells)
    raise InputError(
        f"{cells.name}: many ids occur in more than one {site.name}. If each numbers its own "
        f"patients, set 'env.columns.episode=[{ids}]'. If patients move, set "
        f"env.columns.ignore={site.name}."
    )


def _site_of_ids(cells: LogCells) -> LogColumn | None:
    """A column of sites, if most patients outside the largest share their id with another site."""
    ids = values.combine([column.codes for column in cells.roles["episode"]])
    if ids.max() + 1 == len(ids):
        return None
    named = [c for c in (*cells.unused, *cells.roles["state"]) if names_a_site(c.name)]
    for site in named or _that_part_patients(cells, ids):
        known = np.flatnonzero(~values.is_blank(site, cells.decimal))
        pairs = known[values.examples(values.combine([ids[known], site.codes[known]]))]
        outside = len(pairs) - np.bincount(site.codes[pairs], minlength=1).max()
        if len(pairs) - len(np.unique(ids[pairs])) > outside / 2:
            return site
    return None


def _that_part_patients(cells: LogCells, ids: EpisodeCodes) -> list[LogColumn]:
    """Where an id's rows cannot be one patient's, the coarsest other columns that mend that."""
    if _are_patients(cells, ids):
        return []
    groups = [c for c in cells.unused if len(c.distinct) <= len(ids) / 5 and not tells_time(c)]
    groups.sort(key=lambda column: len(column.distinct))
    return [c for c in groups if _are_patients(cells, values.combine([c.codes, ids]))][:1]


def _are_patients(cells: LogCells, ids: EpisodeCodes) -> bool:
    """Whether sex stays the same, and age about the same or rising, from a row to the next."""
    order = np.argsort(ids, kind="stable")
    same = np.diff(ids[order]) == 0
    for column in (*cells.unused, *cells.roles["state"]):
        if plain(column.name) == "age":
            years = values.parse(column, cells.decimal)[order]
            clashes = years[1:] < years[:-1] - _YEARS
        elif plain(column.name) in ("sex", "gender"):
            is_known = ~values.is_blank(column, cells.decimal)[order]
            clashes = (np.diff(column.codes[order]) != 0) & is_known[1:] & is_known[:-1]
        else:
            continue
        if clashes[same].sum() > same.sum() / 5:
            return False
    return True


def _refuse_totals(first: LogColumn) -> None:
    """A spreadsheet's last row may sum the others, and would pass for a patient."""
    last = first.take(np.array([len(first.cells) - 1]))
    if (
        last.texts[0].casefold().rstrip(":") in _TOTALS
        and (first.codes == first.codes[-1]).sum() == 1
    ):
        raise last.error(0, "{} seems to sum up the rows above. Delete the row.")


def arranged(cells: LogCells) -> Timeline:
    episode, names = _episodes(cells)
    cells, clock = read_clock(cells, episode)
    marker = find_marker(cells, episode, clock)
    if cells.layout.action_row == "next":
        cells = _with_next_actions(cells, episode, clock, marker)
    parts = parts_of(cells, episode, clock, marker)
    shown = mask(len(cells), parts.steps, parts.finals[~parts.void[parts.finals]])
    check_order(cells, episode, clock, parts.ordered[shown[parts.ordered]], parts.idle)
    if len(parts.misplaced):
        column = cells.roles["action"][0]
        firsts = parts.ordered[np.diff(episode[parts.ordered], prepend=-1) != 0]
        if parts.idle[firsts].all():
            raise column.error(
                parts.misplaced[0],
                "every episode starts with no action. If each row holds the action that led to "
                "it, set env.action_row=next.",
            )
        raise column.error(
            parts.misplaced[0],
            "{} means no action, yet the episode goes on. Fill in the action, as "
            f"'env.relabel={{{column.name}:{{NA:0}}}}' does; if this is a real one, set "
            "env.padding=false.",
        )
    if not len(parts.steps):
        raise InputError(f"{cells.name} has no row with an action. Check env.columns.action.")
    lengths = np.bincount(episode[parts.steps], minlength=len(names))
    limits.check(cells.name, "steps in one episode", lengths.max(), "Check env.columns.episode.")
    kept = np.flatnonzero(lengths)
    final = np.full(len(names), -1)
    final[episode[parts.finals]] = parts.finals
    padding = parts.padding[lengths[episode[parts.padding]] > 0]
    ignored = cells.findings.ignored
    ignored["padding rows"] = len(padding) + int(parts.void[parts.finals].sum())
    if len(idle := np.flatnonzero(lengths == 0)):
        rows = len(parts.padding) - len(padding)
        ignored[f"episodes without an action ({rows:,} rows, first id {names[idle[0]]})"] = len(
            idle
        )
    timeline = Timeline(
        cells,
        parts.steps,
        np.append(0, np.cumsum(lengths[kept])),
        final[kept],
        (final[kept] >= 0) & shown[final[kept]],
        padding,
        marker,
        tuple(names[kept]),
    )
    return replace(timeline, cells=_with_next_state(timeline))


def _episodes(cells: LogCells) -> tuple[EpisodeCodes, np.ndarray]:
    labels = [values.labels(column, cells.decimal) for column in cells.roles["episode"]]
    for column, each in zip(cells.roles["episode"], labels, strict=True):
        column.refuse(each.codes < 0, "the episode is missing. Fill it in.")
    if len(labels) == 1:
        return labels[0].codes, np.array(labels[0].names, object)
    episode = values.combine([each.codes for each in labels])
    rows = values.examples(episode)
    parts = [np.array(each.names, object)[each.codes[rows]] for each in labels]
    return episode, np.array(list(map("|".join, zip(*parts, strict=True))), object)


def _with_next_actions(
    cells: LogCells, episode: EpisodeCodes, clock: Clock, marker: str | None
) -> LogCells:
    """Each row takes the next one's action and all that follows from it."""
    order = in_order(episode, clock, cells.blank("action", marker))
    following = np.full(len(order), -1)
    same = np.diff(episode[order]) == 0
    following[order[:-1][same]] = order[1:][same]
    for role in _WITH_THE_ACTION:
        if role in cells.roles:
            cells = cells.with_role(role, *(c.take(following) for c in cells.roles[role]))
    cells.findings.ignored["first rows' actions and rewards (env.action_row)"] = episode.max() + 1
    return cells


def _with_next_state(timeline: Timeline) -> LogCells:
    """A column under any name that always holds the next row's state is the next state."""
    cells = timeline.cells
    (state, *others), inner = (
        cells.roles["state"],
        np.delete(np.arange(len(timeline.steps)), timeline.last),
    )
    is_unwanted = cells.layout.columns.next_state is False or "event" in cells.roles
    if others or "next_state" in cells.roles or is_unwanted:
        return cells

    def spelled(column: LogColumn, steps: Positions) -> list[str | None]:
        some = column.take(timeline.steps[steps])
        return [values.label(some.texts[code], cells.decimal) for code in some.codes]

    inner = inner[:: len(inner) // 200 + 1]
    following = spelled(state, inner + 1)
    if len(inner) < 10 or len(set(following)) < 2 or following == spelled(state, inner):
        return cells
    for column in cells.unused:
        if spelled(column, inner) == following:
            cells.findings.guesses.append(
                f"{column.name} holds the next state (env.columns.next_state=false)"
            )
            return cells.with_role("next_state", column)
    return cells
