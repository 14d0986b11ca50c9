"""A crossover trial draws each patient's whole sequence at once, so its periods are no decisions
in a row. Each is a trial of its own, on the same patients."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.roles import ALIKE
from cfpt.clinic.logs.rows.timeline import Timeline, arranged

_BY_CHANCE = 0.001


def by_period(timeline: Timeline) -> Timeline:
    """Any other log stays as it is."""
    if not _is_crossover(timeline):
        return timeline
    cells = timeline.cells
    patient = np.repeat(timeline.ids, timeline.lengths)
    period = np.arange(len(patient)) - timeline.bounds[timeline.episode] + 1
    cells.findings.guesses.append(
        "every patient crosses over, so each period is an episode, and the patient its cluster"
    )
    cells = cells.take(timeline.steps)
    numbers = cells.roles["action"][0].row_numbers
    who, when = (
        LogColumn(cells.name, name, pa.array(own), numbers)
        for name, own in (("(patient)", patient), ("(period)", period))
    )
    roles = {role: own for role, own in cells.roles.items() if role not in ("time", "(stage)")}
    if "(stage)" in cells.roles:  # A wide table's state began with the stage, and held the past.
        own = [each for each in roles["state"][1:] if each.name not in cells.implied]
        roles["state"] = own or [
            LogColumn(cells.name, ALIKE, pa.repeat("all", len(cells)), numbers)
        ]
    roles = {"cluster": [who]} | roles | {"episode": [who, when]}
    return arranged(replace(cells, roles=roles, implied=()))


def _is_crossover(timeline: Timeline) -> bool:
    """Whether each period has an outcome, nobody stays on one arm, and the sequences are fewer than
    fresh draws at every step would give."""
    cells, periods = timeline.cells, timeline.lengths.max()
    others = {"event", "propensity", "terminal", "next_state"} & {*cells.roles}
    if not cells.layout.randomised or cells.layout.window or periods == 1 or others:
        return False
    reward = values.labels(cells.roles["reward"][0], cells.decimal).codes[timeline.steps]
    earlier = np.delete(reward, timeline.last)
    if cells.layout.reward_per == "episode" or len(np.unique(earlier[earlier >= 0])) < 2:
        return False
    codes = [values.labels(c, cells.decimal).codes[timeline.steps] for c in cells.roles["action"]]
    action = values.combine(codes)
    complete = action[(timeline.lengths == periods)[timeline.episode]].reshape(-1, periods)
    sequences = np.unique(complete, axis=0)
    if not np.ptp(sequences, axis=1).all():
        return False
    possible = periods * np.log(action.max() + 1)
    chance = len(sequences) * possible + len(complete) * (np.log(len(sequences)) - possible)
    return bool(len(sequences) > 1 and chance < np.log(_BY_CHANCE))
