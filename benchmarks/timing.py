"""Timing of rival implementations within one run."""

import time
from collections.abc import Callable, Mapping


def best_times(
    rivals: Mapping[str, Callable[[], object]],
    repeats: int,
    clock: Callable[[], float] = time.process_time,
) -> dict[str, float]:
    """Each one's best time after a warm-up. They take turns, so a slow spell hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(repeats + 1):
        for name, run in rivals.items():
            start = clock()
            run()
            times[name].append(clock() - start)
    return {name: min(taken[1:]) for name, taken in times.items()}
