"""Run the plan on cohorts, and say what it learned."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cfpt.core.adaptive.planning import Advice, adaptive_plan
from cfpt.core.compiled.batching import run_batched
from cfpt.core.options import Planning
from cfpt.data import SOURCE, TARGET, Space
from cfpt.data.cohorts import tables_for
from cfpt.methods.adaptive.problem import Problem, problem_of
from cfpt.methods.base import BatchedMethod, Fit, Job
from cfpt.policies.tabular import TabularPolicy


class Adaptive(BatchedMethod):
    """Plan on both sites' logs, with no weight to tune.

    It learns by empirical Bayes how far each state and action at the target is like the source's,
    and what each site's clinicians' habits are worth. It then plans on::

        posterior mean of Q(s, a) - 0.5 * posterior standard deviation

    The method is our own. Its shrinkage follows Fay and Herriot (1979).

    Args:
        use_source: Whether to learn from the source too.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of value iteration.
    """

    counts_transitions: ClassVar[bool] = False  # It weights them itself, and keeps their errors.

    use_source: bool = True
    planning: Planning = Planning()

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        problems = tables_for([cohorts for cohorts, _ in jobs], problem_of, self.use_source)
        spaces = [cohorts.space for cohorts, _ in jobs]
        return list(map(_fit_of, spaces, problems, advice_for(problems, self.planning)))


def advice_for(problems: Sequence[Problem], planning: Planning) -> list[Advice]:
    return run_batched(
        adaptive_plan,
        [each.edges for each in problems],
        [(min(planning.discount, 1 - each.cut), each.saw_more) for each in problems],
        max_iterations=planning.max_iterations,
    )


def _fit_of(space: Space, problem: Problem, advice: Advice) -> Fit:
    policy = TabularPolicy.deterministic(advice.actions[: space.n_states], space.n_actions)
    theirs, ours = np.asarray(advice.visits)
    info: dict[str, float | str] = {
        "converged": float(advice.converged),
        "saw_more": float(problem.saw_more),
    }
    lines = ["The clinicians seem to act on something that the log does not show."]
    lines *= problem.saw_more
    if not (theirs.any() and ours.any()):
        return Fit(policy, info, message=" ".join(lines))
    is_compared = (theirs > 0) & (not problem.is_partial)
    if (ours * is_compared).any():
        info["differs"] = float(np.average(advice.differs, weights=ours * is_compared))
        lines.append(
            f"The sites' transitions differ at about {info['differs']:.0%} of the target's steps."
        )
    info["borrowed"] = float(np.average(advice.borrowed, weights=ours))
    lines.append(f"About {info['borrowed']:.0%} of the estimates' weight is on the source.")
    tables = _tables(space, problem, advice, is_compared)
    return Fit(policy, info, tables=tables, message=" ".join(lines))


def _tables(
    space: Space, problem: Problem, advice: Advice, is_compared: Bool[np.ndarray, "states actions"]
) -> dict[str, pd.DataFrame]:
    visits, actions = np.asarray(advice.visits), np.array(space.action_labels)
    state, action = np.nonzero(visits.any(axis=0))
    rows = {
        "state": np.array(space.state_labels)[state],
        "action": actions[action],
        "target_steps": visits[TARGET, state, action],
        "source_steps": visits[SOURCE, state, action],
        "differs": np.where(is_compared, advice.differs, np.nan)[state, action],
        "borrowed": advice.borrowed[state, action],
    }
    ours, theirs = np.indices(advice.blend.shape).reshape(2, -1)
    blend = {"action": actions[ours], "works_like": actions[theirs], "share": advice.blend.ravel()}
    tables = {"shift": pd.DataFrame(rows), "actions": pd.DataFrame(blend).query("share >= 0.01")}
    if problem.site_weights:
        tables["sources"] = pd.DataFrame(problem.site_weights.items(), columns=["site", "weight"])
    return {name: table.round(3) for name, table in tables.items()}
