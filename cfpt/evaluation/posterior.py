"""A policy's value on the model that `adaptive` learns from both hospitals' logs."""

import numpy as np

from cfpt.core.adaptive.edges import Edges
from cfpt.core.adaptive.planning import Posterior, posterior_values
from cfpt.core.compiled.batching import double_precision, jit
from cfpt.core.compiled.padding import padded
from cfpt.core.options import Planning
from cfpt.data import Cohorts
from cfpt.methods.adaptive.method import advice_for
from cfpt.methods.adaptive.problem import problem_of
from cfpt.policies.tabular import TabularPolicy

_values = jit(posterior_values)


@double_precision
def posterior_value(policy: TabularPolicy, cohorts: Cohorts) -> float:
    """From the target's first states. All policies on these cohorts share one model."""
    edges, model, scale = cohorts.derive_if_small(_learned)
    chances = np.pad(policy.probabilities, [(0, len(model.paid) - cohorts.space.n_states), (0, 0)])
    values = np.asarray(_values(edges, model, chances, cohorts.space.horizon))
    return scale * float(values[cohorts.target.first_states].mean())


def _learned(cohorts: Cohorts) -> tuple[Edges, Posterior, float]:
    problem = problem_of(cohorts, use_source=True)
    (advice,) = advice_for([problem], Planning())
    return padded([problem.edges])[0], advice.posterior, problem.scale
