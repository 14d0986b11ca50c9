"""A policy as a table in the user's own labels."""

import numpy as np
import pandas as pd

from cfpt.data import Cohorts
from cfpt.policies.base import Policy


def policy_table(policy: Policy, cohorts: Cohorts) -> pd.DataFrame:
    """A row per non-terminal state: the likeliest action, and the logged steps behind it.

    A policy with memory, or one that takes readings, is averaged over each state's visits in the
    target log. Raw logs should be encoded first, or they have only one state.
    """
    space, states = cohorts.space, np.flatnonzero(~cohorts.space.terminal)
    probabilities = policy.by_state(cohorts.target, space)[states]
    best = probabilities.argmax(axis=1)
    columns = {
        "state": np.array(space.state_labels)[states],
        "action": np.array(space.action_labels)[best],
        "probability": probabilities.max(axis=1),
    }
    for site, counts in (("target", cohorts.target.counts), ("source", cohorts.source_counts)):
        visits = counts.pair_counts(space)
        columns[f"{site}_action_steps"] = visits[states, best]
        columns[f"{site}_state_steps"] = visits[states].sum(axis=1)
    in_target, in_source = columns["target_action_steps"] > 0, columns["source_action_steps"] > 0
    columns["support"] = np.array(["none", "target", "source", "both"])[in_target + 2 * in_source]
    table = pd.DataFrame(columns)
    if features := space.features:
        for i, (name, levels) in enumerate(zip(features.names, features.levels, strict=True)):
            title = f"state: {name}" if name in columns else name
            table.insert(i + 1, title, np.array(levels)[features.values[states, i]])
    elif space.encoding and space.readings:
        for i, column in enumerate(space.encoding.columns):
            reading, typical = space.readings[column], space.encoding.typical[:, i]
            if reading.levels:
                typical = np.array(reading.levels)[typical.round().astype(int)]
            else:
                typical = np.array([float(f"{value:.4g}") for value in typical])
            table.insert(i + 1, f"typical {reading.name}", typical)
    return table
