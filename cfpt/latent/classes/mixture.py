"""A latent class model (Lazarsfeld and Henry, 1968): shares per hospital, a table per variable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from cfpt.core.compiled.batching import double_precision, jit
from cfpt.latent.classes.events import CLASS, Events, Variable
from cfpt.latent.classes.structure import MOST_PARENTS
from cfpt.latent.classes.tables import ConditionalTable, contexts
from cfpt.latent.mixture_em import (
    N_HOSPITALS,
    SHARE_PRIOR,
    Bags,
    ClassPosterior,
    Leaves,
    expectation_maximisation,
)
from cfpt.latent.overfitting import PerEpisode

_em = jit(expectation_maximisation, static_argnames=["n_events"])


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Float[np.ndarray, "hospitals classes"]
    tables: list[ConditionalTable]

    @staticmethod
    def fit(
        events: Events, variables: Sequence[Variable], posterior: ClassPosterior, weight: PerEpisode
    ) -> "Mixture":
        """One M step."""
        mass = posterior * weight[:, None]
        shares = np.eye(N_HOSPITALS)[events.hospital].T @ mass + SHARE_PRIOR
        cases, counts = events.in_each_class(mass.shape[1]), (events.by_event @ mass).ravel()
        tables = [ConditionalTable(variable, cases, counts) for variable in variables]
        return Mixture(shares / shares.sum(axis=1, keepdims=True), tables)

    @property
    def n_classes(self) -> int:
        return self.shares.shape[1]

    def explain(self, events: Events) -> tuple[ClassPosterior, PerEpisode]:
        """Each episode's class posterior and log-likelihood."""
        cases = events.in_each_class(self.n_classes)
        log_event = np.zeros(len(cases.state))
        for table in self.tables:
            used = table.variable.applies(cases)
            log_event[used] += np.log(table.probability(cases.take(used)))
        joint = events.bags @ log_event.reshape(-1, self.n_classes)
        joint += np.log(self.shares)[events.hospital]
        marginal = logsumexp(joint, axis=1)
        return np.exp(joint - marginal[:, None]), marginal


@double_precision
def run_em(
    events: Events,
    variables: Sequence[Variable],
    starts: Sequence[ClassPosterior],
    weight: PerEpisode,
    iterations: int,
) -> ClassPosterior:
    """The posterior that EM reaches from the best of `starts`."""
    if not any(CLASS in variable.parents for variable in variables):
        return starts[0]
    entries = events.bags.tocoo()
    bags = Bags(*map(_padded, (*entries.coords, entries.data, events.hospital, weight)))
    leaves, n_events = _leaves(events, variables, weight), _size(entries.shape[1])
    runs = [_em(bags, leaves, _padded(start), iterations, n_events=n_events) for start in starts]
    posterior, _ = max(runs, key=lambda run: float(run[1]))
    return np.asarray(posterior)[: len(weight)]


def _size(needed: int) -> int:
    """Few sizes, since each costs a compilation: 2**14, then powers of two from 2**16."""
    return 2**14 if needed <= 2**14 else 1 << max(needed - 1, 2**15).bit_length()


def _padded(array: np.ndarray, least: int = 0) -> np.ndarray:
    room = _size(max(len(array), least)) - len(array)
    padded = np.pad(array, [(0, room)] + [(0, 0)] * (array.ndim - 1))
    return padded.astype(np.int32 if array.dtype.kind == "i" else float)


def _leaves(events: Events, variables: Sequence[Variable], weight: PerEpisode) -> Leaves:
    """Levels before the class are the same for all classes, so they are worked out here, once."""
    parts, offset, depth = [], 0, 0
    counts = events.by_event @ weight
    for variable in (variable for variable in variables if CLASS in variable.parents):
        event = np.flatnonzero(variable.applies(events.cases))
        cases, values = events.cases.take(event), variable.value.levels
        *_, (finest, _) = contexts(variable, cases)
        _, example, leaf = np.unique(
            finest * values + variable.value.of(cases), return_index=True, return_inverse=True
        )
        cases, shared = cases.take(example), variable.parents.index(CLASS)
        before = variable.with_chain(list(variable.chain[:shared]))
        base = ConditionalTable(before, events.cases, counts).probability(cases)
        cell, context = np.zeros((2, len(example), MOST_PARENTS + 1), int)
        inverse_alpha = np.zeros(cell.shape)
        for level, (key, alpha) in enumerate(list(contexts(variable, cases))[shared + 1 :]):
            cell[:, level] = offset + pd.factorize(key * values + variable.value.of(cases))[0]
            context[:, level] = offset + pd.factorize(key)[0]
            inverse_alpha[:, level], depth = 1 / alpha, max(depth, level + 1)
        parts.append(
            (event, offset + leaf, np.ones(len(event)), base, cell, context, inverse_alpha)
        )
        offset += len(example)
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    links = [_padded(column, least=2**16) for column in columns[:3]]
    return Leaves._make([*links, *map(_padded, columns[3:]), np.int32(depth)])
