"""Which episodes were treated together, as one clinic's are."""

import numpy as np
from jaxtyping import Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data.claims import Caution

_SMALLEST = 3  # Patients in a group, on average.
_FEWEST = 20  # Patients who share a group and an arm, before that is no accident.


def read_clusters(
    timeline: Timeline, action: Int[np.ndarray, " steps"]
) -> Int[np.ndarray, " episodes"] | None:
    """Numbered from 0. An episode's cluster may stand on any or all of its steps."""
    cells = timeline.cells
    if "cluster" not in cells.roles:
        if cells.layout.randomised and cells.site == "target":
            _question_groups(timeline, action)
        return None
    column, steps, starts = cells.roles["cluster"][0], timeline.steps, timeline.bounds[:-1]
    own = values.labels(column, cells.decimal).codes[steps]
    cluster = np.maximum.reduceat(own, starts)
    column.refuse(
        timeline.mask(steps[starts[cluster < 0]]),
        "the episode has no cluster. Fill it in, or delete the episode.",
    )
    ids = ",".join(each.name for each in (column, *cells.roles["episode"]))
    apart = f"; or, if each cluster numbers its own patients, set 'env.columns.episode=[{ids}]'"
    column.refuse(
        timeline.mask(steps[(own >= 0) & (own != cluster[timeline.episode])]),
        "the episode is in {} and in another cluster. Give it one"
        f"{apart * (cells.layout.columns.episode is not False)}.",
    )
    return np.unique(cluster, return_inverse=True)[1]


def _question_groups(timeline: Timeline, action: Int[np.ndarray, " steps"]) -> None:
    """A column may show that a trial randomised whole groups, with several in each arm."""
    rows, arm = timeline.steps[timeline.bounds[:-1]], action[timeline.bounds[:-1]]
    for column in timeline.cells.unused:
        if not 3 < len(values.sample(column).distinct) <= len(rows) / _SMALLEST:
            continue
        group = values.combine([column.codes[rows]])
        own = arm[values.examples(group)]
        is_many = len(rows) - len(own) >= _FEWEST and (np.bincount(own) > 1).sum() > 1
        if is_many and (own[group] == arm).all():
            finding = f"Patients with the same {column.name} always share an arm."
            advice = (
                f"If whole groups were randomised, set env.columns.cluster={column.name}. If it "
                f"follows from the arm, set env.columns.ignore={column.name}."
            )
            timeline.cells.findings.cautions.append(Caution("clusters", finding, advice, True))
