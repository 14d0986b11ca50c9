"""Policy iteration against pymdptoolbox, on the same estimated model.

Times are on the wall clock, so pymdptoolbox may use every core. On a busy machine, pass `--cpu`
and set OMP_NUM_THREADS=1.
"""

import sys
import time
from pathlib import Path

import mdptoolbox.mdp
import numpy as np
from timing import best_times

import cfpt
from cfpt.core.options import Planning
from cfpt.core.solving import solve
from cfpt.core.tables import Data

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import dense

CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


def measure(cohorts: cfpt.Cohorts, data: Data) -> float:
    """How many times faster one solution is."""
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

    # BLAS threads keep spinning after pymdptoolbox returns, so it is timed apart.
    rival = best_times({"theirs": theirs}, 5, CLOCK)["theirs"]
    taken = best_times({"ours": ours}, 200, CLOCK)["ours"]
    error = np.abs(ours() - theirs())[live].max()
    assert error < 1e-8, error
    print(
        f"seed {cohorts.seed}, {data}: pymdptoolbox {rival * 1e3:.0f} ms; cfpt {taken * 1e3:.2f} "
        f"ms ({rival / taken:.0f}x); values within {error:.0e}"
    )
    return rival / taken


if __name__ == "__main__":
    seeds = [cfpt.Sepsis().task(seed).cohorts for seed in range(5)]
    for data in ("target", "source"):
        lowest = min(measure(cohorts, data) for cohorts in seeds)
        print(f"{data} model, lowest ratio: {lowest:.0f} (target: at least 50)")
