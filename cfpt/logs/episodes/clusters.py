"""Which episodes were treated together, as one clinic's are."""

import numpy as np
from jaxtyping import Int

from cfpt.logs.cells import values
from cfpt.logs.rows.timeline import Timeline


def read_clusters(timeline: Timeline) -> Int[np.ndarray, " episodes"] | None:
    """Numbered from 0. An episode's cluster may stand on any or all of its steps."""
    cells = timeline.cells
    if "cluster" not in cells.roles:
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
