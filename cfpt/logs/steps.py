"""From a file's cells to episodes, refusing whatever could be misread."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfpt.data import UNKNOWN, Episodes
from cfpt.data.labels import canonical, natural_order
from cfpt.errors import InputError
from cfpt.logs import limits, values
from cfpt.logs.endings import infer_endings
from cfpt.logs.files import Cells, read_cells
from cfpt.logs.options import Layout, LogFile
from cfpt.logs.ordering import Order, order_rows

Rows = Bool[np.ndarray, " rows"]
_USUAL_PADDING = "-1"


class Coded(NamedTuple):
    """Several columns as one code per row; -1 where every cell is empty or padding."""

    codes: Int[np.ndarray, " rows"]
    names: list[tuple[str, ...]]


@dataclass(frozen=True)
class Steps:
    """A log's episodes, with states and actions numbered by their place in the lists here."""

    name: str
    episodes: Episodes
    ended: Bool[np.ndarray, " episodes"]
    states: list[tuple[str, ...]]
    actions: list[str]
    columns: dict[str, list[str]]
    ignored: dict[str, int]
    notes: list[str]


def read_steps(file: LogFile, layout: Layout, site: str) -> Steps:
    cells = read_cells(file, layout.columns, site)
    return _Reader(cells, file, layout, site).steps()


class _Reader:
    def __init__(self, cells: Cells, file: LogFile, layout: Layout, site: str) -> None:
        self.cells, self.file, self.layout, self.site = cells, file, layout, site
        self.roles = cells.roles
        self.decimal = values.decimal_mark(cells, file.decimal, site)
        labelled = ("episode", "state", "next_state", "action")
        self.labels = {
            role: [values.labels(column, self.decimal) for column in self.roles[role]]
            for role in labelled
            if role in self.roles
        }
        self.everywhere = np.ones(len(self.roles["episode"][0].codes), bool)
        self.episode = self._coded(["episode"], self.everywhere, None)
        self.marker, self.order = self._find_padding()

    def _blank(self, role: str, marker: str | None) -> Rows:
        return np.all([(each.codes < 0) | each.where(marker) for each in self.labels[role]], axis=0)

    def _order(self, marker: str | None) -> Order:
        idle = self._blank("action", marker)
        void = idle & self._blank("state", marker)
        options = self.decimal, self.file.dayfirst, self.site
        return order_rows(self.cells, self.episode.codes, idle, void, *options)

    def _find_padding(self) -> tuple[str | None, Order]:
        """An action of -1 marks padding, unless it is used like any other action."""
        given = self.layout.padding
        marker = _USUAL_PADDING if given == "auto" else canonical(given) if given else None
        order = self._order(marker)
        if given == "auto" and (self._blank("action", marker) & ~self._blank("action", None)).any():
            n_episodes = len(self.episode.names)
            stepping = len(np.unique(self.episode.codes[order.steps]))
            always_closes = len(order.finals) == stepping > n_episodes / 2
            is_ordinary = len(order.misplaced) or stepping < 0.9 * n_episodes
            if is_ordinary and not always_closes:
                marker, order = None, self._order(None)
        if len(order.misplaced):
            raise self.roles["action"][0].error(
                order.misplaced[0],
                "{} means no action, yet the episode goes on. Fill in the action; if this is a "
                "real one, set env.padding=false.",
            )
        if not len(order.steps):
            raise InputError(
                f"{self.cells.name} has no row with an action. Check env.columns.action."
            )
        return marker, order

    def _coded(
        self, roles: list[str], needed: Rows, marker: str | None, used: Rows | None = None
    ) -> Coded:
        """One vocabulary for these roles, whose rows follow one another in the result."""
        blank = np.concatenate([self._blank(role, marker) for role in roles]) & ~needed
        keep = ~blank if used is None else ~blank & used
        table, levels = {}, []
        for i in range(len(self.labels[roles[0]])):
            parts = [self.labels[role][i] for role in roles]
            names = sorted({name for part in parts for name in part.names}, key=natural_order)
            index = pd.Index(names, dtype=object)
            codes = np.concatenate(
                [np.append(index.get_indexer(p.names), -1)[p.codes] for p in parts]
            )
            for role, empty in zip(roles, np.split(keep & (codes < 0), len(roles)), strict=True):
                self.roles[role][i].refuse(
                    empty, f"the {role.replace('_', ' ')} is missing. Fill it in."
                )
            table[i] = codes[keep]
            levels.append(names)
            if roles[0] != "episode":
                present = (names[code] for code in np.unique(codes[keep]))
                values.check_discrete(self.roles[roles[0]][i], present, int(needed.sum()), roles[0])
        frame = pd.DataFrame(table)
        codes = np.full(len(keep), -1)
        codes[keep] = groups = frame.groupby(list(table)).ngroup().to_numpy()
        examples = frame.to_numpy()[np.unique(groups, return_index=True)[1]]
        return Coded(
            codes, [tuple(map(list.__getitem__, levels, row)) for row in examples.tolist()]
        )

    def _mask(self, *positions: Int[np.ndarray, " chosen"]) -> Rows:
        mask = ~self.everywhere
        mask[np.concatenate(positions)] = True
        return mask

    def steps(self) -> Steps:
        rows, finals, name = self.order.steps, self.order.finals, self.cells.name
        acting = self._mask(rows)
        ids, lengths = np.unique(self.episode.codes[rows], return_counts=True)
        limits.check(name, "steps in one episode", lengths.max(), "Check env.columns.episode.")
        bounds = np.append(0, np.cumsum(lengths))
        # For each row in `finals`, its episode's last step.
        closed = bounds[1:][np.searchsorted(ids, self.episode.codes[finals])] - 1
        action = self._coded(["action"], acting, self.marker, acting)
        limits.check(name, "actions", len(action.names), "Group similar actions or doses.")
        limits.check(
            name, "rows times actions", len(rows) * len(action.names), "Use fewer of either."
        )
        state, next_state, states = self._states(acting, bounds, closed)
        episodes = Episodes(
            state,
            action.codes[rows],
            self._rewards(acting, closed),
            next_state,
            bounds,
            self._propensities(acting),
            tuple("|".join(self.episode.names[i]) for i in ids),
        )
        ended, notes = self._endings(episodes, closed)
        ignored = {
            "empty rows": self.cells.empty_rows,
            "padding rows": len(self.order.padding)
            + int(self._blank("state", self.marker)[finals].sum()),
            "episodes without an action": len(self.episode.names) - len(ids),
        }
        columns = {role: [column.name for column in group] for role, group in self.roles.items()}
        actions = ["|".join(parts) for parts in action.names]
        notes = [*self.cells.notes, *self.order.notes, *notes]
        return Steps(name, episodes, ended, states, actions, columns, ignored, notes)

    def _states(
        self, acting: Rows, bounds: Int[np.ndarray, " bounds"], closed: Int[np.ndarray, " finals"]
    ) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"], list[tuple[str, ...]]]:
        rows, finals, last = self.order.steps, self.order.finals, bounds[1:] - 1
        needed, used = acting, self._mask(rows, finals)
        roles: list[str] = [role for role in ("state", "next_state") if role in self.roles]
        if "next_state" in roles:
            needed, used = (
                np.append(needed, self._mask(np.delete(rows, last))),
                np.append(used, acting),
            )
        codes, names = self._coded(roles, needed, self.marker, used)
        self._check_state_count(len(names), len(rows))
        state = codes[rows]
        next_state = np.roll(state, -1)
        next_state[last] = UNKNOWN
        next_state[closed] = codes[finals]
        if "next_state" in roles:
            stated = codes[len(acting) + rows]
            differs = (stated != next_state) & (stated != UNKNOWN) & (next_state != UNKNOWN)
            self.roles["next_state"][0].refuse(
                self._mask(rows[differs]),
                "the next state {} is not the state in the episode's next row. Add the missing "
                "step, or correct one of the two.",
            )
            next_state = np.maximum(next_state, stated)
        return state, next_state, names

    def _check_state_count(self, n_states: int, n_steps: int) -> None:
        sizes = [len(each.names) for each in self.labels["state"]]
        finest = self.roles["state"][int(np.argmax(sizes))]
        fix = f"Bin column {finest.name} into a few levels, or use fewer state columns."
        limits.check(self.cells.name, "states", n_states, fix)
        if n_steps >= 200 and n_states > 0.9 * n_steps and max(sizes) > 20:
            raise finest.error(
                self.order.steps[0],
                f"almost every row has a state of its own, as a continuous column gives. {fix}",
            )

    def _rewards(
        self, acting: Rows, closed: Int[np.ndarray, " finals"]
    ) -> Float[np.ndarray, " steps"]:
        column, (rows, finals, padding, *_) = self.roles["reward"][0], self.order
        logged = values.numbers(column, self.decimal, self.everywhere)
        column.refuse(
            np.isnan(logged) & acting, "the reward is missing. Write 0 if there was none."
        )
        logged = np.nan_to_num(logged)
        filler = self._mask(padding) | self._mask(finals) & self._blank("state", self.marker)
        if len(padding) and all(
            canonical(value) == self.marker for value in np.unique(logged[filler])
        ):
            logged[filler] = 0
        column.refuse(
            self._mask(padding) & (logged != 0),
            "a padding row has the reward {}. Move it to the last action's row or the final "
            "state's, or set it to 0.",
        )
        reward, final = logged[rows], logged[finals]
        rule = self.layout.final_reward
        if rule == "auto" and final.any() and (final == reward[closed]).all():
            column.refuse(
                self._mask(finals[final != 0]),
                "every final state repeats the last action's reward, here {}. Set "
                "env.final_reward=ignore to count it once, or env.final_reward=add for twice.",
            )
        if rule != "ignore":
            reward[closed] += final
        return reward

    def _propensities(self, acting: Rows) -> Float[np.ndarray, " steps"] | None:
        if "propensity" not in self.roles:
            return None
        column = self.roles["propensity"][0]
        logged = values.numbers(column, self.decimal, acting)
        column.refuse(
            acting & ~((logged > 0) & (logged <= 1 + 1e-6)),
            "{} is not a probability above 0, as a logged action's must be. Correct it, or set "
            "env.columns.propensity=false to have propensities estimated.",
        )
        return logged[self.order.steps]

    def _endings(
        self, episodes: Episodes, closed: Int[np.ndarray, " finals"]
    ) -> tuple[Bool[np.ndarray, " episodes"], list[str]]:
        if "terminal" not in self.roles:
            return infer_endings(episodes, self.layout.ending)
        column, rows = self.roles["terminal"][0], self.order.steps
        is_state = ~self._blank("state", self.marker)[self.order.finals]
        finals = self.order.finals[is_state]
        flagged = values.flags(column, self.decimal, self._mask(rows, finals))
        column.refuse(
            flagged & self._mask(np.delete(rows, episodes.last_steps)),
            "the episode is marked as ended, yet more actions follow. Correct the flag, or give "
            "the later rows their own episode id.",
        )
        ends = flagged[rows]
        ends[closed[is_state]] |= flagged[finals]
        return ends[episodes.last_steps], []
