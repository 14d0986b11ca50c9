"""Whether estimates must adjust for hidden states, as well as for the record."""

import logging

import numpy as np

from cfpt.clinic.doubly_robust import hidden_states
from cfpt.clinic.doubly_robust.diagnostics import check_size
from cfpt.clinic.doubly_robust.history import trace_in
from cfpt.clinic.doubly_robust.nuisances import Nuisances, nuisances_of, target_nuisances
from cfpt.clinic.regressors.record import Record
from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Check
from cfpt.data.splits import own_source

# For the history check. A smaller target is joined by this many source steps.
_ENOUGH_STEPS = 5_000


def _is_tested(cohorts: Cohorts) -> bool:
    return check_size(cohorts.target).passed and not cohorts.randomised


def needs_hidden_states(cohorts: Cohorts) -> bool:
    return _is_tested(cohorts) and bool(cohorts.derive(on_history)[1])


def joins_source(cohorts: Cohorts) -> bool:
    """Whether the judge's check of history looks at the source too."""
    return _is_tested(cohorts) and len(cohorts.target) < len(cohorts.target.state) < _ENOUGH_STEPS


def sample_of(log: Episodes) -> Episodes:
    order = np.random.default_rng(0).permutation(len(log))
    return log.take(order[: log.lengths[order].cumsum().searchsorted(_ENOUGH_STEPS) + 1])


def on_history(cohorts: Cohorts) -> tuple[Check, list[Nuisances]]:
    """Where hidden states explain a trace of the past, also the models that adjust for them."""
    target = cohorts.derive(target_nuisances).propensity
    if not target.record.goes_on.any():
        finding = "Each episode is one decision, so history cannot reveal a hidden factor."
        return Check("history", True, finding), []
    propensities, source = [target], cohorts.derive(own_source)
    if len(cohorts.target.state) < _ENOUGH_STEPS and len(source):
        some = sample_of(source)
        if check_size(some).passed and some.lengths.max() > 1:
            propensities.append(nuisances_of(Record(cohorts.space, some, cohorts.seed)).propensity)
    if (trace := trace_in(propensities)).is_found:
        logging.getLogger("cfpt").info("fitting a model of hidden states")
        if imputed := hidden_states.imputed(cohorts, propensities, trace):
            finding = "The past predicts treatment, and a model's hidden states explain why."
            return Check("history", True, finding), imputed
    return trace.check, []
