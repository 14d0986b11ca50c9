"""On a machine with a GPU: whether it gives the CPU's results, and how fast it fits the grid.

    python benchmarks/gpu.py check [METHOD ...]
    python benchmarks/gpu.py grid [WIDTH ...]

The CPU's side runs in another process, which is not shown the GPU.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np

import cfpt
from cfpt.core.compiled.batching import vmapping

METHODS = ("scratch", "pooled", "pessimistic", "spibb", "regpi", "cfpt", "adaptive", "latent")
WIDTHS = (1, 4, 16, 64, 256)
SEEDS = 8
TOLERANCE = 1e-9
FEWEST_POINTS = 16


def hide_gpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def on_cpu(function: Callable, *arguments: Any) -> Future:
    pool = ProcessPoolExecutor(1, get_context("spawn"), hide_gpu)
    result = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return result


def true_rewards(names: Sequence[str]) -> dict[str, np.ndarray]:
    quick = cfpt.Evaluation(rollouts=0, estimators=[])
    table = cfpt.compare(cfpt.Sepsis(), names, seeds=SEEDS, evaluation=quick)
    return {name: rows["true_reward"].to_numpy() for name, rows in table.groupby("baseline")}


def check(names: Sequence[str]) -> bool:
    reference = on_cpu(true_rewards, names)
    first, second, cpu = true_rewards(names), true_rewards(names), reference.result()
    print(f"Largest difference in true reward over {SEEDS} seeds, and the seeds that differ")
    gaps = []
    for name in names:
        gaps += [np.abs(first[name] - other[name]) for other in (cpu, second)]
        cells = [f"{gap.max():.1e} ({(gap > TOLERANCE).sum()})" for gap in gaps[-2:]]
        print(f"{name:12} from the CPU: {cells[0]}   from a second run: {cells[1]}", flush=True)
    return bool(np.max(gaps) <= TOLERANCE)


def fit_points(count: int, width: int) -> tuple[float, float, np.ndarray]:
    """Seconds for a first batch, seconds a point after it, and the policies of `count` points.

    They are drawn from the 1,100 points of the paper's grid that need rollouts.
    """
    cohorts, tenths = cfpt.Sepsis().task(0).cohorts, np.arange(11) / 10
    points = np.random.default_rng(0).permutation(list(product(tenths, tenths[:-1], tenths[1:])))
    jobs = [(cohorts, cfpt.Weights(w=w, eta=eta, lam=lam)) for w, eta, lam in points[:count]]
    times = [time.perf_counter()]
    for batch in (jobs[:width], jobs):
        with vmapping(width):
            fits = cfpt.methods.CFPT().fit_batch(batch)
        times.append(time.perf_counter())
    first, rest = np.diff(times)
    return first, rest / len(jobs), np.array([fit.policy.actions for fit in fits])


def grid(widths: Sequence[int]) -> bool:
    first, each, expected = on_cpu(fit_points, max(*widths, FEWEST_POINTS), 1).result()
    print(f"CPU, vmap=1   first batch {first:5.1f} s, then {each:.4f} s a point", flush=True)
    differing = 0
    for width in widths:
        first, each, actions = fit_points(max(width, FEWEST_POINTS), width)
        differing += (unlike := (actions != expected[: len(actions)]).any(axis=1).sum())
        memory = jax.devices()[0].memory_stats()["peak_bytes_in_use"] / 1e9
        print(
            f"GPU, vmap={width:<4}first batch {first:5.1f} s, then {each:.4f} s a point, "
            f"{memory:.2f} GB; {unlike} of {len(actions)} policies differ from the CPU's",
            flush=True,
        )
    return not differing


if __name__ == "__main__":
    job, *given = sys.argv[1:] or [""]
    if job not in ("check", "grid"):
        sys.exit(__doc__)
    if jax.default_backend() != "gpu":
        sys.exit('JAX sees no GPU. Install its CUDA build, as in: pip install "jax[cuda13]"')
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}")
    agrees = check(given or METHODS) if job == "check" else grid([*map(int, given)] or WIDTHS)
    sys.exit(0 if agrees else "The GPU's results differ.")
