"""Where the past predicts treatment, a model of hidden states may explain why.

If it does, each patient's hidden states are drawn from it, as in multiple imputation (Rubin 1987),
and the judge adjusts for them. Whatever is then estimated rests on that model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from cfpt.clinic.doubly_robust.history import Trace, trace_in
from cfpt.clinic.doubly_robust.nuisances import Advised, Nuisances, Scored
from cfpt.clinic.doubly_robust.propensity import Propensity
from cfpt.data import SOURCE, TARGET, UNKNOWN, Cohorts, Episodes
from cfpt.data.sampling import stream
from cfpt.data.splits import own_source
from cfpt.latent.base import PatientModel
from cfpt.latent.choice import best_model
from cfpt.policies.base import Policy

_DRAWS = 3  # The fewest that Rubin advises.
_ROLLOUTS = 12_000  # Several times the patients of a log that needs them.
_MOST_DRIVEN = 0.1  # Of its skill, from past actions that move it. Our choice: a copy owes all.

Table = Float[np.ndarray, "hidden actions"]


def imputed(cohorts: Cohorts, propensities: Sequence[Propensity], trace: Trace) -> list[Nuisances]:
    """For each draw, or none if the model does not explain the trace. The target comes first."""
    model = best_model(cohorts, use_source=isinstance(cohorts.source, Episodes))
    logs = list(zip((each.record.log for each in propensities), (TARGET, SOURCE), strict=False))
    left = trace_in(propensities, [model.forecast(*each) for each in logs])
    if not trace.is_gone_in(left) or _echoes(model, logs):
        return []
    rng, plain = stream(cohorts.seed, "hidden states"), propensities[0]
    draws = [model.infer(plain.record.log, TARGET, rng) for _ in range(_DRAWS)]
    shape, source = model.process.action_reward.shape, cohorts.derive(own_source)
    logged = [*draws[:1], *([model.infer(source, SOURCE, rng)] if len(source) else [])]
    seen = np.sum([_visits(paths, shape) for paths in logged], axis=0)
    simulated = SimulatedPatients(model, cohorts.seed, cohorts.space.horizon, seen)
    return [ImputedNuisances(plain.record, plain, simulated, paths) for paths in draws]


@dataclass(frozen=True, eq=False)
class SimulatedPatients:
    """A policy with memory visits states exactly as the memoryless one that copies its action
    shares at each time and hidden state (Derman and Strauch 1966). Rollouts give those."""

    model: PatientModel
    seed: int
    horizon: int
    seen: Table  # The steps of both logs.
    _known: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, init=False, repr=False)

    def under(self, policy: Policy) -> tuple[Table, Float[np.ndarray, "times_plus_1 hidden"]]:
        """The visits per patient to each hidden state and action, and each state's values."""
        if policy not in self._known:
            process = self.model.process
            paths = self.model.simulate(policy, _ROLLOUTS, stream(self.seed, "judge's rollouts"))
            visits = _visits(paths, process.action_reward.shape)
            values = np.zeros((self.horizon + 1, len(visits)))
            is_known = (process.kernel.sum(axis=1) > 0.5).reshape(visits.shape)
            for time in reversed(range(self.horizon)):
                now = _visits(paths, visits.shape, paths.time == time)
                # A state that no rollout met at this time is treated as at other times, or at best.
                q = self.q(values[time + 1])
                best = np.eye(q.shape[1])[np.where(is_known, q, -np.inf).argmax(axis=1)]
                for seen in (visits, best):
                    now = now + ~now.any(axis=1, keepdims=True) * seen
                values[time] = (now * q).sum(axis=1) / now.sum(axis=1) * ~process.terminal
            self._known[policy] = visits / _ROLLOUTS, values
        return self._known[policy]

    def q(self, after: Float[np.ndarray, " hidden"]) -> Table:
        process = self.model.process
        onward = process.kernel @ (process.entry_reward + after)
        return process.action_reward + onward.reshape(process.action_reward.shape)


@dataclass(frozen=True, eq=False)
class ImputedNuisances(Nuisances):
    """The same doubly robust score, with the values and the occupancy taken from the model."""

    simulated: SimulatedPatients
    paths: Episodes  # The log over one draw of its hidden states.
    has_hidden_states: ClassVar[bool] = True

    def unmodelled(self, advised: Advised) -> float:
        visits, _ = self.simulated.under(advised.policy)
        return float(visits[self.simulated.seen == 0].sum() / visits.sum())

    def modelled(self, advised: Advised) -> Scored:
        (visits, values), paths = self.simulated.under(advised.policy), self.paths
        observed, q = self.completed.observed, np.empty(len(paths.state))
        for time, steps in enumerate(paths.steps_by_time):
            q[steps] = self.simulated.q(values[time + 1])[paths.state[steps], paths.action[steps]]
        is_seen = (observed > 0) & (paths.next_state != UNKNOWN)
        residual = (paths.reward + values[paths.time + 1, paths.next_state] - q) * is_seen
        # A policy may read more than the hidden state holds. So a state and action is stood for by
        # the steps where the policy advised it, unless there are none.
        cell, weight = (paths.state, paths.action), observed * is_seen
        followed = weight * advised.advice[np.arange(len(weight)), paths.action]
        weight = np.where(_visits(paths, visits.shape, followed)[cell] > 0, followed, weight)
        totals = np.maximum(_visits(paths, visits.shape, weight), 1e-9)
        weight *= len(paths) * (visits / totals)[cell]
        weight *= advised.episodes[paths.episode]
        scores = values[0, paths.first_states] + np.bincount(paths.episode, weight * residual)
        return Scored(scores, weight, q, residual)


def _visits(paths: Episodes, shape: tuple[int, ...], weight: np.ndarray | None = None) -> Table:
    pairs = paths.state * shape[1] + paths.action
    return np.bincount(pairs, weight, shape[0] * shape[1]).reshape(shape).astype(float)


def _echoes(model: PatientModel, logs: Sequence[tuple[Episodes, int]]) -> bool:
    """A hidden state that copies the last action predicts the next, and removes no confounding."""

    def squared_error(driven: bool) -> float:
        forecasts = [(log.action, model.forecast(log, site, driven)) for log, site in logs]
        return sum(((np.eye(f.shape[1])[action] - f) ** 2).sum() for action, f in forecasts)

    return squared_error(True) < (1 - _MOST_DRIVEN) * squared_error(False)
