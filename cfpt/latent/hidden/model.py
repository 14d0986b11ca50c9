"""A fitted chain as a model of patients: its decision process, and inference on logs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import TARGET, UNKNOWN, Episodes, Space
from cfpt.latent.base import RARE_SUCCESSOR, SEEN, Process
from cfpt.latent.hidden.chain import Chain
from cfpt.latent.hidden.profiles import averaged
from cfpt.latent.hidden.rollouts import Simulator
from cfpt.latent.hidden.visits import Visits
from cfpt.policies.base import Policy

_AVOIDED = 5.0  # An action due this often is missed by chance under 1% of the time: exp(-5).


@dataclass(frozen=True, eq=False)
class HiddenModel:
    """Hidden state `(regimen * classes + class) * states + state`, and then one per ending."""

    space: Space
    fits: list[Chain]  # Of one form.
    visits: Visits  # Those that it was fitted on.
    # The last log's filtered beliefs, since several paths are usually drawn in a row.
    _filtered: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, init=False, repr=False)

    @cached_property
    def chain(self) -> Chain:
        return averaged(self.fits)

    @cached_property
    def supported(self) -> Bool[np.ndarray, "pairs classes states"]:
        """Levels speak for any logged action. Profiles do not for one that the clinicians plainly
        avoid in that state: to borrow another state's row would bring the confounding back."""
        chain, form = self.chain, self.chain.form
        taken = chain.steps.reshape(form.n_regimens, form.n_actions, -1).sum(axis=0)
        usual = taken.sum(axis=1, keepdims=True) * taken.sum(axis=0) / taken.sum()
        supported = np.broadcast_to(taken.any(axis=1, keepdims=True), taken.shape)
        if form.name == "profiles":
            supported = supported & ((taken >= SEEN) | (usual < _AVOIDED))
        return np.tile(supported, (form.n_regimens, 1)).reshape(chain.steps.shape)

    def by_row(
        self, table: Float[np.ndarray, "pairs classes states"]
    ) -> Float[np.ndarray, "live actions"]:
        by_regimen = table.reshape(self.chain.form.n_regimens, self.space.n_actions, -1)
        return by_regimen.swapaxes(1, 2).reshape(-1, self.space.n_actions)

    @cached_property
    def process(self) -> Process:
        chain, form, n_actions = self.chain, self.chain.form, self.space.n_actions
        n_live, n_endings = form.n_regimens * chain.start[0].size, form.n_outcomes - 1
        weights = np.concatenate([chain.onward, np.moveaxis(chain.outcomes[:, 1:], 1, -1)], axis=-1)
        kept = (weights >= RARE_SUCCESSOR) & self.supported[..., None]
        pair, kind, state, reached = np.nonzero(kept)
        regimen, action = np.divmod(pair, n_actions)
        row = self._hidden(regimen, kind * form.n_states + state) * n_actions + action
        onward = self._hidden(form.regimens.after[action], kind * form.n_states + reached)
        column = np.where(reached < form.n_states, onward, n_live + reached - form.n_states)
        probability = weights[kept] / np.bincount(row, weights[kept])[row]
        n_hidden = n_live + n_endings
        return Process(
            csr_array((probability, (row, column)), (n_hidden * n_actions, n_hidden)),
            np.append(np.zeros(n_live), chain.rewards.by_outcome[1:]),
            np.pad(self.by_row(chain.rewards.by_step * self.supported), [(0, n_endings), (0, 0)]),
            np.arange(n_hidden) >= n_live,
        )

    def infer(self, log: Episodes, hospital: int, rng: np.random.Generator) -> Episodes:
        known = self._filtered.get(log)
        if not known or known[0] != hospital:
            self._filtered.clear()
            visits = self._explained(log, hospital)
            known = self._filtered[log] = hospital, visits, self.chain.filtered(visits)
        _, visits, filtered = known
        path = self.chain.draw_path(visits, rng, filtered)
        hidden = self._hidden(self.chain.form.regimen(visits), path)
        steps = np.flatnonzero(visits.acted)
        reached = self._reached(np.roll(hidden, -1)[steps], visits.outcome[steps])
        return replace(
            log,
            state=hidden[steps],
            next_state=np.where(log.next_state == UNKNOWN, UNKNOWN, reached),
        )

    def forecast(
        self, log: Episodes, hospital: int, driven: bool = True
    ) -> Float[np.ndarray, "steps actions"]:
        chain, visits = self.chain, self._explained(log, hospital)
        habits, regimen, moves = chain.habits(hospital), chain.form.regimen(visits), None
        if not driven:
            by_action = chain.moves.reshape(*habits.shape, -1)
            usual = np.einsum("racs,racst->rcst", habits, by_action)
            moves = usual.repeat(self.space.n_actions, axis=0)
        forecast = np.empty((len(visits), self.space.n_actions))
        for now, belief, *_ in chain.filter(visits, moves):
            for each in np.unique(regimen[now]):
                on_it = regimen[now] == each
                forecast[now[on_it]] = np.tensordot(belief[on_it], habits[each], ((1, 2), (1, 2)))
        return forecast[visits.acted] / forecast[visits.acted].sum(axis=1, keepdims=True)

    def simulate(self, policy: Policy, episodes: int, rng: np.random.Generator) -> Episodes:
        course = self._simulator.admit(episodes, policy, rng)
        log, after = course.log, self.chain.form.regimens.after
        regimen = after[np.where(log.time > 0, np.roll(log.action, 1), -1)]
        reached = self._reached(self._hidden(after[log.action], course.reached), course.outcome)
        return replace(
            log,
            state=self._hidden(regimen, course.left),
            next_state=np.where(log.next_state == UNKNOWN, UNKNOWN, reached),
        )

    def replay(
        self,
        target: Episodes,
        chosen: Int[np.ndarray, " chosen"],
        policy: Policy,
        rng: np.random.Generator,
    ) -> Episodes:
        """Draw each patient's hidden path from its posterior, then the noise given that path."""
        visits = self._explained(target.take(chosen), TARGET)
        return self._simulator.replay(visits, self.chain.draw_path(visits, rng), policy, rng).log

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.space, self.chain, self.supported, self.visits)

    def _explained(self, log: Episodes, hospital: int) -> Visits:
        return self.chain.form.explained(Visits.of({hospital: log}, self.space))

    def _hidden(self, regimen: np.ndarray, class_and_state: np.ndarray) -> np.ndarray:
        return regimen * self.chain.start[0].size + class_and_state

    def _reached(self, onward: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        return np.where(
            outcome > 0, self._hidden(np.array(self.chain.form.n_regimens), outcome - 1), onward
        )
