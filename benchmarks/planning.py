"""Policy iteration against pymdptoolbox, on the same estimated model."""

import sys
from pathlib import Path

import mdptoolbox.mdp
import numpy as np
from timing import best_times

import cfpt
from cfpt.core.planning import Planning
from cfpt.methods.planners import Data, solve

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import dense


def measure(cohorts: cfpt.Cohorts, data: Data) -> None:
    counts = cohorts.target.counts if data == "target" else cohorts.source_counts
    model, live = dense(counts, cohorts.space), ~cohorts.space.terminal

    def theirs() -> np.ndarray:
        # It can swap tied actions forever; 20 iterations are more than it needs otherwise.
        solver = mdptoolbox.mdp.PolicyIteration(*model, 0.99, max_iter=20)
        solver.run()
        assert solver.iter < 20
        return np.array(solver.V)[:-1]

    def ours() -> np.ndarray:
        return solve([cohorts], data, Planning())[0].q.max(axis=1)

    times = best_times({"theirs": theirs, "ours": ours, "ours again": ours}, repeats=10)
    mine, gap = min(times["ours"], times["ours again"]), np.abs(ours() - theirs())[live].max()
    print(
        f"seed {cohorts.seed}, {data}: pymdptoolbox {times['theirs'] * 1e3:.0f} ms, cfpt "
        f"{mine * 1e3:.2f} ms, {times['theirs'] / mine:.0f} times faster; values within {gap:.0e}"
    )


if __name__ == "__main__":
    for seed in range(3):
        for data in ("target", "source"):
            measure(cfpt.Sepsis().task(seed).cohorts, data)
