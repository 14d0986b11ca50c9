"""Read logged propensities, and refuse those that the logged actions contradict."""

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data import Episodes
from cfpt.errors import InputError

_STANDARD_ERRORS = 5
_ROUNDING = 1.1


def read_propensities(
    timeline: Timeline, episodes: Episodes, actions: list[str], is_grouped: bool
) -> Float[np.ndarray, " steps"] | None:
    cells = timeline.cells
    if "propensity" not in cells.roles or cells.site == "source":
        return None  # Only the target log is importance-sampled.
    column, of = cells.roles["propensity"][0], cells.layout.propensity_of
    if is_grouped and of is None:
        cells.findings.warnings.append(
            f"{column.name} is not used, as the actions were regrouped. Propensities are estimated."
        )
        return None
    logged = values.numbers(column, cells.decimal, timeline.acting)[timeline.steps]
    if of is not None:
        if of not in actions or len(actions) > 2:
            raise InputError(
                f"env.propensity_of={of} must be one of two actions, and {cells.name} has "
                f"{listed(actions, 8)}."
            )
        logged = np.where(episodes.action == actions.index(of), logged, 1 - logged)
    column.refuse(
        timeline.mask(timeline.steps[~((logged > 0) & (logged <= 1 + 1e-6))]),
        "{} is not a probability above 0, as a logged action's must be. Correct it, or set "
        "env.columns.propensity=false to have propensities estimated.",
    )
    everywhere = np.zeros_like(episodes.state)
    if _lacks_rare_actions(logged) or any(
        _outweighs(logged, group, episodes.action) for group in (everywhere, episodes.state)
    ):
        raise InputError(
            f"{cells.name}, column {column.name}: the counts of the actions contradict it as the "
            "probability (propensity) of the logged action. If it is the probability of one of two "
            "actions, such as 1, set env.propensity_of=1. To have propensities estimated, set "
            "env.columns.propensity=false."
        )
    return logged


def _outweighs(
    propensity: Float[np.ndarray, " steps"],
    group: Int[np.ndarray, " steps"],
    action: Int[np.ndarray, " steps"],
) -> bool:
    """Weighted by 1 / propensity, an action's steps stand for all of their group's, not more."""
    cell = values.combine([group, action])
    weight = 1 / np.maximum(propensity, 1e-12)
    excess = (
        np.bincount(cell, weight) - _ROUNDING * np.bincount(group)[group[values.examples(cell)]]
    )
    return bool((excess > _STANDARD_ERRORS * np.sqrt(np.bincount(cell, weight**2))).any())


def _lacks_rare_actions(propensity: Float[np.ndarray, " steps"]) -> bool:
    """For every nine steps logged at 0.9, a tenth must have taken another action."""
    likely = propensity[propensity > 0.5]
    expected = (np.maximum(0.99 - likely, 0) / likely).sum()
    return (propensity <= 0.5).sum() < expected / _ROUNDING - _STANDARD_ERRORS * np.sqrt(
        2 * expected
    )
