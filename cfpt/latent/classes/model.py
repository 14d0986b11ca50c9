"""The latent-class model of a pair of logs, and counterfactuals under it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import softmax

from cfpt.data import TARGET, UNKNOWN, Cohorts, Counts, Episodes, Space, episodes_from_steps
from cfpt.data.sampling import stream
from cfpt.latent.base import Process, logs_of
from cfpt.latent.classes.events import Cases, Events
from cfpt.latent.classes.kernel import Kernel, kernel_of
from cfpt.latent.classes.mixture import Mixture, run_em
from cfpt.latent.classes.selection import ITERATIONS, Candidate, choose_model
from cfpt.latent.classes.tables import ConditionalTable
from cfpt.latent.mixture_em import ClassPosterior
from cfpt.latent.sparse_race import counterfactual_draw
from cfpt.policies.base import Policy, draw_actions


@dataclass(frozen=True, eq=False)
class LatentModel:
    space: Space
    events: Events
    counts: Counts
    chosen: Candidate
    _posteriors: WeakKeyDictionary = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )

    @cached_property
    def mixture(self) -> Mixture:
        everyone = np.ones(len(self.events.hospital))
        return Mixture.fit(self.events, self.chosen.variables, self.chosen.posterior, everyone)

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

    def posterior(self, log: Episodes, hospital: int = TARGET) -> ClassPosterior:
        """From the episodes' states, and from what the clinicians chose."""
        known = self._posteriors.setdefault(log, {})
        if hospital not in known:
            known[hospital] = self.mixture.explain(Events.of({hospital: log}, self.space))[0]
        return known[hospital]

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
        )

    def infer(self, log: Episodes, hospital: int, rng: np.random.Generator) -> Episodes:
        shift = self.space.n_states * draw_actions(self.posterior(log, hospital), rng)[log.episode]
        reached = np.where(log.next_state == UNKNOWN, UNKNOWN, log.next_state + shift)
        return replace(log, state=log.state + shift, next_state=reached)

    def forecast(
        self, log: Episodes, hospital: int, driven: bool = True
    ) -> Float[np.ndarray, "steps actions"]:
        """Nothing moves a class, so `driven` changes nothing."""
        return _mixed(self.mixture.tables[1], *self._beliefs(log, hospital))

    def log_likelihood(self, log: Episodes, hospital: int) -> Float[np.ndarray, " episodes"]:
        """As a chain counts it: a cut episode's last step is one that did not end it. The model's
        endings must have no features."""
        record = self.mixture.explain(Events.of({hospital: log}, self.space))[1]
        _, behavior, first, *_ = self.mixture.tables
        belief, cases = self._beliefs(log, hospital)
        belief = belief * np.column_stack([behavior.probability(each) for each in cases])
        # The first table of the dynamics is that of the ending, or of the whole next state.
        goes_on = np.ones((first.variable.value.levels, 1))
        goes_on[first.variable.value.by_state, 0] = ~self.space.terminal
        chance = _mixed(first, belief / belief.sum(axis=1, keepdims=True), cases, goes_on)[:, 0]
        return record + np.bincount(log.episode, np.log(chance) * (log.next_state == UNKNOWN))

    def _beliefs(
        self, log: Episodes, hospital: int
    ) -> tuple[Float[np.ndarray, "steps classes"], list[Cases]]:
        """Before each action; and the steps as cases of each class."""
        admission, *tables = self.mixture.tables
        site, starts = np.full_like(log.state, hospital), log.bounds[:-1]
        evidence, by_class = np.zeros((len(site), self.mixture.n_classes)), []
        for latent, column in enumerate(evidence.T):
            cases = Cases(site, log.state, log.action, log.next_state, np.full_like(site, latent))
            step = np.zeros(len(site))
            for table in tables:
                used = table.variable.applies(cases)
                step[used] += np.log(table.probability(cases.take(used)))
            before = np.cumsum(step) - step
            prior = self.mixture.shares[hospital, latent] * admission.probability(
                cases.take(starts)
            )
            column += before + (np.log(prior) - before[starts])[log.episode]
            by_class.append(cases)
        return softmax(evidence, axis=1), by_class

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
    ) -> Episodes:
        """Draw each patient's class from its posterior, then the Gumbel noise given that class
        (the Gumbel-max model of Oberst and Sontag, 2019)."""
        kernel, n_states = self.kernel, self.space.n_states
        latent = draw_actions(self.posterior(target)[chosen], rng)
        patient, state = np.arange(len(chosen)), target.first_states[chosen]
        memory, steps = policy.begin(state), []
        for time in range(self.space.horizon):
            episode, kind = chosen[patient], latent[patient]
            action = draw_actions(policy.act(memory, state), rng)
            step = np.minimum(target.bounds[episode] + time, target.last_steps[episode])
            logged = time < target.lengths[episode]
            observed = np.where(logged, target.next_state[step], UNKNOWN)
            logged_row = kernel.row(kind, target.state[step], target.action[step])
            reached = counterfactual_draw(
                kernel.rows, logged_row, kernel.row(kind, state, action), observed, rng
            )
            reward = kernel.entry_reward[reached] + kernel.action_reward[state, action]
            steps.append(
                (patient, state, action, reward, np.where(reached == n_states, UNKNOWN, reached))
            )
            if not (going := ~kernel.ends[reached]).any():
                break
            memory = policy.observe(memory[going], state[going], action[going], reached[going])
            patient, state = patient[going], reached[going]
        return episodes_from_steps(steps)


def _mixed(
    table: ConditionalTable,
    belief: Float[np.ndarray, "steps classes"],
    by_class: list[Cases],
    grouping: Float[np.ndarray, "values groups"] | None = None,
) -> Float[np.ndarray, "steps groups"]:
    """The table's distribution at each step, averaged over the classes."""
    mixed = np.zeros((1, 1))
    for share, cases in zip(belief.T, by_class, strict=True):
        context, values, _ = table.distributions(cases)
        mixed = (
            mixed + share[:, None] * (values if grouping is None else values @ grouping)[context]
        )
    return mixed


def fit_classes(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[LatentModel, list[Candidate]]:
    """The model, and the candidates that were tried."""
    space, rng = cohorts.space, stream(cohorts.seed, "latent")
    events = Events.of(logs_of(cohorts, use_source), space)
    chosen, tried = choose_model(events, space, factored, max_classes, restarts, rng)
    weight = np.ones(len(events.hospital))
    posterior = run_em(events, chosen.variables, [chosen.posterior], weight, ITERATIONS)
    largest_first = np.argsort(-posterior[events.hospital == TARGET].sum(axis=0), kind="stable")
    chosen = chosen._replace(posterior=posterior[:, largest_first])
    counts = cohorts.target.counts + cohorts.source_counts if use_source else cohorts.target.counts
    return LatentModel(space, events, counts, chosen), tried
