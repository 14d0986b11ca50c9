"""Run a policy under a chain: on new patients, or counterfactually on logged ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from cfpt.data import TARGET, UNKNOWN, Episodes, Space, episodes_from_steps
from cfpt.data.sampling import SparseRows
from cfpt.latent.hidden.chain import Chain
from cfpt.latent.hidden.display import Display, Patients
from cfpt.latent.hidden.visits import NONE, PerVisit, Visits, features_of
from cfpt.latent.policies.sensors import Readings
from cfpt.latent.sparse_race import counterfactual_draw
from cfpt.policies.base import Policy, draw_actions

_NEGLIGIBLE = 1e-7  # Less likely moves are dropped. This is about single precision's rounding.
_CHUNK_ENTRIES = 2**22  # A budget of memory.


class Course(NamedTuple):
    """Episodes as a log would show them, and each step's hidden `class * states + state`."""

    log: Episodes
    left: Int[np.ndarray, " steps"]
    reached: Int[np.ndarray, " steps"]
    outcome: Int[np.ndarray, " steps"]


class Facts(NamedTuple):
    """What happened at the logged step that each running patient is at."""

    pair: Patients
    left: Patients
    reached: Patients  # UNKNOWN where the log is silent, as is the outcome.
    outcome: Patients


@dataclass(frozen=True, eq=False)
class Simulator:
    space: Space
    chain: Chain
    supported: Bool[np.ndarray, "pairs classes states"]
    visits: Visits

    def admit(self, episodes: int, policy: Policy, rng: np.random.Generator) -> Course:
        shares = self.chain.start[TARGET].ravel().astype(float)
        hidden = rng.choice(len(shares), episodes, p=shares / shares.sum())
        readings = self._display.draw(hidden, np.full(episodes, NONE), rng)
        return self._run(hidden, readings, policy, rng, None)

    def replay(
        self, logged: Visits, path: PerVisit, policy: Policy, rng: np.random.Generator
    ) -> Course:
        first = logged.admissions
        return self._run(path[first], logged.readings[first], policy, rng, (logged, path))

    def _run(
        self,
        hidden: Patients,
        readings: Readings,
        policy: Policy,
        rng: np.random.Generator,
        record: tuple[Visits, PerVisit] | None,
    ) -> Course:
        form, space, n_patients = self.chain.form, self.space, len(hidden)
        patient, action = np.arange(n_patients), np.full(n_patients, NONE)
        steps, hidden_steps, final = [], [], np.empty(readings.shape)
        state, ending_state = self._states(readings), np.append(0, np.flatnonzero(space.terminal))
        seen = readings if policy.takes_readings else state
        memory = policy.begin(seen)
        if record:
            logged, path = record
            pairs, last_visit = form.pair(logged), np.append(logged.admissions[1:], len(logged)) - 1
        for time in range(space.horizon):
            regimen, action = (
                form.regimens.after[action],
                draw_actions(policy.act(memory, seen), rng),
            )
            pair, facts = regimen * space.n_actions + action, None
            if record:
                now = np.minimum(logged.admissions[patient] + time, last_visit[patient])
                after = np.minimum(now + 1, last_visit[patient])
                stepped = logged.acted[now] & (logged.time[now] == time)
                facts = Facts(
                    np.maximum(pairs[now], 0),
                    path[now],
                    np.where(stepped & (after > now), path[after], UNKNOWN),
                    np.where(stepped, logged.outcome[now], UNKNOWN),
                )
            reached, outcome = self._step(pair, hidden, facts, rng)
            reward = self._reward(pair, hidden, outcome)
            following = self._display.draw(reached, action, rng)
            if record and facts:
                usual = self._reward(facts.pair, facts.left, facts.outcome)
                reward += np.where(stepped, logged.reward[now] - usual, 0)
                # After a last visit without readings, only a patient who goes on needs new ones.
                shown = (facts.reached != UNKNOWN) & (
                    logged.acted[after] | ~np.isnan(logged.readings[after]).all(axis=1)
                )
                at, factual = after[shown], (facts.reached[shown], logged.action[now[shown]])
                following[shown] = self._display.moved(
                    logged.readings[at], factual, (reached[shown], action[shown]), rng
                )
                following[:, self._ignored] = logged.readings[np.where(shown, after, now)][
                    :, self._ignored
                ]

            supported = self.supported.reshape(len(self.supported), -1)[pair, hidden]
            next_state = np.where(outcome > 0, ending_state[outcome], self._states(following))
            going = supported & (outcome == 0)
            read = going | (supported & self._shows_endings)
            final[patient] = np.where(read[:, None], following, np.nan)
            reward = np.where(supported, reward, space.worst_reward)
            steps.append((patient, state, action, reward, np.where(supported, next_state, UNKNOWN)))
            hidden_steps.append((readings, hidden, reached, outcome))
            if not going.any():
                break
            patient, hidden, action = patient[going], reached[going], action[going]
            before, readings, state = seen[going], following[going], next_state[going]
            seen = readings if policy.takes_readings else state
            memory = policy.observe(memory[going], before, action, seen)

        order = np.argsort(np.concatenate([step[0] for step in steps]), kind="stable")
        rows, *rest = (np.concatenate(column)[order] for column in zip(*hidden_steps, strict=True))
        log = episodes_from_steps(steps)
        return Course(
            replace(log, readings=rows, final_readings=final) if space.readings else log, *rest
        )

    def _step(
        self, pair: Patients, hidden: Patients, facts: Facts | None, rng: np.random.Generator
    ) -> tuple[Patients, Patients]:
        """The move and the outcome, each with the Gumbel noise that the facts imply."""
        n_states, n_hidden = self.chain.form.n_states, self.chain.start[0].size
        in_class, row = hidden - hidden % n_states, pair * n_hidden + hidden
        if facts is None:
            reached = in_class + self._moves.draw(row, rng)
        else:
            seen = np.where(facts.reached == UNKNOWN, UNKNOWN, facts.reached % n_states)
            reached = in_class + counterfactual_draw(
                self._moves, facts.pair * n_hidden + facts.left, row, seen, rng
            )
        on_arrival = self.chain.form.ends_on_arrival
        row = pair * n_hidden + reached if on_arrival else row
        if facts is None:
            return reached, self._ends.draw(row, rng)
        decided = np.maximum(facts.reached, 0) if on_arrival else facts.left
        return reached, counterfactual_draw(
            self._ends, facts.pair * n_hidden + decided, row, facts.outcome, rng
        )

    def _reward(self, pair: Patients, hidden: Patients, outcome: Patients) -> np.ndarray:
        by_outcome, by_step, *_ = self.chain.rewards
        return by_outcome[outcome] + by_step.reshape(len(by_step), -1)[pair, hidden]

    def _states(self, readings: Readings) -> Patients:
        """In a discrete log, the live state whose features differ in the fewest places."""
        if self.space.readings is not None:
            return np.zeros(len(readings), int)
        live = np.flatnonzero(~self.space.terminal)
        features = features_of(self.space)[live]
        keys = np.nan_to_num(readings) @ np.random.default_rng(0).random(readings.shape[1])
        _, example, row = np.unique(keys, return_index=True, return_inverse=True)
        chunks = np.array_split(
            readings[example], len(example) * features.size // _CHUNK_ENTRIES + 1
        )
        nearest = [(chunk[:, None] != features).sum(axis=2).argmin(axis=1) for chunk in chunks]
        return live[np.concatenate(nearest)][row]

    @cached_property
    def _display(self) -> Display:
        return Display(self.chain, self.visits)

    @cached_property
    def _ignored(self) -> Int[np.ndarray, " columns"]:
        form = self.chain.form
        used = [column.place for column in (*form.binned, *form.scored, *form.regimens.columns)]
        return np.setdiff1d(np.arange(self.visits.readings.shape[1]), used)

    @cached_property
    def _shows_endings(self) -> bool:
        final = self.visits.readings[self.visits.before(self.visits.outcome) > 0]
        return self.chain.form.ends_on_arrival and not np.isnan(final).all()

    @cached_property
    def _moves(self) -> SparseRows:
        return _rows(self.chain.moves)

    @cached_property
    def _ends(self) -> SparseRows:
        return _rows(np.moveaxis(self.chain.ends, 1, -1))


def _rows(table: np.ndarray) -> SparseRows:
    flat = table.reshape(-1, table.shape[-1]).astype(float)
    return SparseRows(csr_array(np.where(flat > _NEGLIGIBLE, flat, 0)))
