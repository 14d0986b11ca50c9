"""A policy's value on the model that `adaptive` learns from both hospitals' logs."""

import numpy as np

from cfpt.core.adaptive.planning import Posterior, posterior_values
from cfpt.core.compiled.batching import double_precision, jit
from cfpt.core.compiled.padding import padded
from cfpt.core.options import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.methods.adaptive.method import advice_for
from cfpt.methods.adaptive.problem import Problem, problem_of, rescaled
from cfpt.policies.tabular import TabularPolicy

_values = jit(posterior_values)


@double_precision
def posterior_value(policy: TabularPolicy, cohorts: Cohorts) -> float:
    """From the target's first states. All policies on these cohorts share one model."""
    problem, model, least = cohorts.derive_if_small(_learned)
    chances = np.pad(policy.probabilities, [(0, len(model.paid) - cohorts.space.n_states), (0, 0)])
    values = np.asarray(_values(problem.edges, model, chances, cohorts.space.horizon))
    return least + problem.scale * float(values[cohorts.target.first_states].mean())


def _learned(cohorts: Cohorts) -> tuple[Problem, Posterior, float]:
    problem, least = _from_the_worst_end(problem_of(cohorts, use_source=True), cohorts)
    (advice,) = advice_for([problem], Planning())
    return problem._replace(edges=padded([problem.edges])[0]), advice.posterior, least


def _from_the_worst_end(problem: Problem, cohorts: Cohorts) -> tuple[Problem, float]:
    """If every episode ends, the zero of its last reward is arbitrary. So the least of those is
    taken from them all, or a course that lasts long in the model would escape a low outcome."""
    edges = problem.edges
    logs = (log for log in (cohorts.source, cohorts.target) if isinstance(log, Episodes))
    is_live, reward = np.asarray(edges.is_live), np.asarray(edges.reward)
    ends = ~is_live[np.asarray(edges.successor)] & (np.asarray(edges.times) > 0)
    if not ends.any() or any(is_live[log.next_state[log.last_steps]].any() for log in logs):
        return problem, 0.0
    least = float(reward[ends].min())
    edges, scale = rescaled(edges._replace(reward=reward - least * ends))
    return problem._replace(edges=edges, scale=problem.scale * scale), least * problem.scale
