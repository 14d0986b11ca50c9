"""The latent-class model of a pair of logs, and counterfactuals under it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import softmax

from cfpt.core.gumbel import has_started
from cfpt.data import UNKNOWN, Counts, Episodes, Space, episodes_from_steps
from cfpt.data.sparse_rows import Indices, SparseRows
from cfpt.models.base import TARGET, Process
from cfpt.models.classes.events import Cases, Events
from cfpt.models.classes.kernel import Kernel, kernel_of
from cfpt.models.classes.mixture import Mixture, PerEpisode, Posterior
from cfpt.models.classes.selection import Candidate
from cfpt.policies.base import Policy, draw_actions


@dataclass(frozen=True, eq=False)
class LatentModel:
    space: Space
    events: Events
    counts: Counts
    chosen: Candidate
    weight: PerEpisode  # 1 throughout, or a bootstrap's weights.

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture.fit(self.events, self.chosen.variables, self.chosen.posterior, self.weight)

    @cached_property
    def kernel(self) -> Kernel:
        space, cases, posterior = self.space, self.events.cases, self.chosen.posterior
        moves = cases.next_state != UNKNOWN
        visits = np.zeros((space.n_states, space.n_actions, posterior.shape[1]))
        expected = (self.events.by_event @ posterior)[moves]
        np.add.at(visits, (cases.state[moves], cases.action[moves]), expected)
        by_class = visits.transpose(2, 0, 1)
        return kernel_of(self.mixture, self.counts, space, self.chosen.factored, by_class)

    @property
    def admissions(self) -> Float[np.ndarray, "classes states"]:
        """The joint distribution of class and first state in the target."""
        latent = np.arange(self.mixture.n_classes)
        unused = np.zeros_like(latent)
        cases = Cases(np.full_like(latent, TARGET), unused, unused, unused, latent)
        context, first_state, _ = self.mixture.tables[0].distributions(cases)
        return self.mixture.shares[TARGET][:, None] * first_state[context]

    def posterior(self, log: Episodes, hospital: int = TARGET) -> Posterior:
        """From the episodes' states, and from what the clinicians chose."""
        return self.mixture.explain(Events.of({hospital: log}, self.space))[0]

    @cached_property
    def process(self) -> Process:
        """A hidden state is `class * n_states + state`."""
        kernel, n_states, n_classes = self.kernel, self.space.n_states, self.mixture.n_classes
        known = kernel.matrix[:, :n_states].tocoo()
        row, reached = known.coords
        column = row // kernel.action_reward.size * n_states + reached
        return Process(
            csr_array((known.data, (row, column)), (known.shape[0], n_classes * n_states)),
            np.tile(kernel.entry_reward[:n_states], n_classes),
            np.tile(kernel.action_reward, (n_classes, 1)),
            np.tile(self.space.terminal, n_classes),
            np.tile(np.arange(n_states), n_classes),
        )

    def infer(self, log: Episodes, hospital: int, rng: np.random.Generator) -> Episodes:
        shift = self.space.n_states * draw_actions(self.posterior(log, hospital), rng)[log.episode]
        reached = np.where(log.next_state == UNKNOWN, UNKNOWN, log.next_state + shift)
        return replace(log, state=log.state + shift, next_state=reached)

    def forecast(
        self, log: Episodes, hospital: int, driven: bool = True
    ) -> Float[np.ndarray, "steps actions"]:
        """Nothing moves a class, so `driven` changes nothing."""
        admission, behavior, *dynamics = self.mixture.tables
        site, starts = np.full_like(log.state, hospital), log.bounds[:-1]
        evidence = np.zeros((len(site), self.mixture.n_classes))
        habits = []
        for latent, column in enumerate(evidence.T):
            cases = Cases(site, log.state, log.action, log.next_state, np.full_like(site, latent))
            step = np.zeros(len(site))
            for table in (behavior, *dynamics):
                used = table.variable.applies(cases)
                step[used] += np.log(table.probability(cases.take(used)))
            before = np.cumsum(step) - step
            prior = self.mixture.shares[hospital, latent] * admission.probability(
                cases.take(starts)
            )
            column += before + (np.log(prior) - before[starts])[log.episode]
            habits.append(behavior.distributions(cases))
        belief = softmax(evidence, axis=1)
        forecast = np.zeros((len(site), self.space.n_actions))
        for share, (context, actions, _) in zip(belief.T, habits, strict=True):
            forecast += share[:, None] * actions[context]
        return forecast

    def simulate(self, policy: Policy, episodes: int, rng: np.random.Generator) -> Episodes:
        kernel, n_states = self.kernel, self.space.n_states
        admitted = (self.admissions * ~self.space.terminal).ravel()
        first = rng.choice(len(admitted), episodes, p=admitted / admitted.sum())
        patient, (latent, state) = np.arange(episodes), np.divmod(first, n_states)
        memory, steps = policy.begin(state), []
        for _ in range(self.space.horizon):
            action, shift = draw_actions(policy.act(memory, state), rng), latent * n_states
            reached = kernel.rows.draw(kernel.row(latent, state, action), rng)
            reward = kernel.entry_reward[reached] + kernel.action_reward[state, action]
            following = np.where(reached == n_states, UNKNOWN, reached + shift)
            steps.append((patient, state + shift, action, reward, following))
            if not (going := ~kernel.ends[reached]).any():
                break
            memory = policy.observe(memory[going], state[going], action[going], reached[going])
            patient, latent, state = patient[going], latent[going], reached[going]
        return episodes_from_steps(steps)

    def replay(
        self,
        target: Episodes,
        chosen: Int[np.ndarray, " chosen"],
        policy: Policy,
        rng: np.random.Generator,
        follow_log: bool = False,
        guess: bool = False,
    ) -> Episodes:
        """Draw each patient's class from its posterior, then the Gumbel noise given that class.

        With `follow_log`, the policy acts only after the logged actions run out. With `guess`, an
        action with no data is swapped for a random one that has some.
        """
        kernel, n_states = self.kernel, self.space.n_states
        latent = draw_actions(self.posterior(target)[chosen], rng)
        patient, state = np.arange(len(chosen)), target.first_states[chosen]
        memory, steps = policy.begin(state), []
        for time in range(self.space.horizon):
            episode, kind = chosen[patient], latent[patient]
            action = draw_actions(policy.act(memory, state), rng)
            step = np.minimum(target.bounds[episode] + time, target.last_steps[episode])
            logged = time < target.lengths[episode]
            action = np.where(logged & follow_log, target.action[step], action)
            if guess:
                known = kernel.supported[kind, state]
                swap = ~kernel.supported[kind, state, action] & known.any(axis=1)
                action[swap] = draw_actions(known[swap], rng)
            observed = np.where(logged, target.next_state[step], UNKNOWN)
            logged_row = kernel.row(kind, target.state[step], target.action[step])
            reached = race(kernel.rows, logged_row, kernel.row(kind, state, action), observed, rng)
            reward = kernel.entry_reward[reached] + kernel.action_reward[state, action]
            steps.append(
                (patient, state, action, reward, np.where(reached == n_states, UNKNOWN, reached))
            )
            if not (going := ~kernel.ends[reached]).any():
                break
            memory = policy.observe(memory[going], state[going], action[going], reached[going])
            patient, state = patient[going], reached[going]
        return episodes_from_steps(steps)


def race(
    rows: SparseRows, p_row: Indices, q_row: Indices, observed: Indices, rng: np.random.Generator
) -> Indices:
    """The race of `cfpt.core.gumbel`. With nothing observed that p allows, a plain draw from q."""
    winner, (p_k, q_k, clock) = observed.copy(), np.zeros((3, len(observed)))
    logged = observed != UNKNOWN
    p_k[logged] = rows.probability(p_row[logged], observed[logged])
    winner[p_k == 0] = rows.draw(q_row[p_k == 0], rng)
    running = np.flatnonzero((p_k > 0) & (p_row != q_row))
    q_k[running] = rows.probability(q_row[running], observed[running])
    e0 = rng.standard_exponential(len(observed))
    while len(running):
        clock[running] += rng.standard_exponential(len(running))
        running = running[~has_started(clock[running], e0[running], p_k[running], q_k[running])]
        ring = rows.draw(q_row[running], rng)
        p_c, q_c = (rows.probability(row[running], ring) for row in (p_row, q_row))
        wins = has_started(clock[running], e0[running], p_c, q_c)
        winner[running[wins]], running = ring[wins], running[~wins]
    return winner
