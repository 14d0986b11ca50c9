"""Policy iteration against pymdptoolbox, on the same estimated model."""

import sys
from dataclasses import replace
from pathlib import Path

import mdptoolbox.mdp
import numpy as np
from timing import best_times

import cfpt
from cfpt.core.batching import WIDTH
from cfpt.core.planning import Planning
from cfpt.core.solving import solve
from cfpt.core.tables import Data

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

    copies = [replace(cohorts) for _ in range(WIDTH)]  # Stacked, as different seeds are.

    def batched() -> object:
        return solve(copies, data, Planning())

    # BLAS threads keep spinning after pymdptoolbox returns, so it is timed apart.
    rival = best_times({"theirs": theirs}, repeats=10)["theirs"]
    times = best_times({"alone": ours, "batched": batched}, repeats=200)
    alone, each = times["alone"], times["batched"] / WIDTH
    print(
        f"seed {cohorts.seed}, {data}: pymdptoolbox {rival * 1e3:.0f} ms; cfpt {alone * 1e3:.2f} "
        f"ms ({rival / alone:.0f}x), or {each * 1e3:.2f} ms batched ({rival / each:.0f}x); "
        f"values within {np.abs(ours() - theirs())[live].max():.0e}"
    )


if __name__ == "__main__":
    for seed in range(3):
        for data in ("target", "source"):
            measure(cfpt.Sepsis().task(seed).cohorts, data)
