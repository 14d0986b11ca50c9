"""What each part of `adaptive` earns on the benchmark, and two other designs.

    python benchmarks/adaptive_designs.py designs [SEEDS]
    python benchmarks/adaptive_designs.py claims [SEEDS]
    python benchmarks/adaptive_designs.py speed

`claims` checks what it reports against the truth, and `speed` needs a quiet machine.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import jax
import jax.numpy as jnp
import pandas as pd
from timing import best_times

import cfpt
from cfpt.core import cfpi
from cfpt.core.adaptive import likeness, planning
from cfpt.core.adaptive.edges import Edges, ratio
from cfpt.core.solving import Solution
from cfpt.methods import CFPT, Adaptive
from cfpt.methods.adaptive import method, problem

QUICK = cfpt.Evaluation(estimators=(), rollouts=0, draws=0)
WEIGHTS, DRAWS = cfpt.Weights(), 8


class Renamed(cfpt.Garnet):
    """The source calls each action by the next one's name."""

    def task(self, seed: int) -> cfpt.Task:
        task = super().task(seed)
        source = replace(task.cohorts.source, action=(task.cohorts.source.action + 1) % 4)
        return replace(task, cohorts=replace(task.cohorts, source=source))


# No task of the benchmark has renamed actions, or clinicians as well informed as the paper's.
OTHERS = {
    "renamed actions": Renamed(shift="same", behavior={"kind": "random"}),
    "paper, from ids": cfpt.Sepsis(features=False),
}


def swap(module: object, name: str, new: object) -> None:
    """It fails if the name has moved, where setting it would silently measure something else."""
    patch.object(module, name, new).start()


def over_draws() -> None:
    """In place of caution, plan on transitions drawn from their Dirichlet posterior, and take the
    action that is most often best."""
    swap(planning, "CAUTION", 0)

    def voted(edges: Edges, settings: jax.Array, max_iterations: int) -> planning.Advice:
        def planned(key: jax.Array) -> planning.Advice:
            drawn = jax.random.gamma(key, edges.times + 1e-9) * (edges.times > 0)
            drawn *= edges.of_row(ratio(edges.by_row(edges.times), edges.by_row(drawn)))
            return planning.adaptive_plan(edges._replace(times=drawn), settings, max_iterations)

        each = jax.lax.map(planned, jax.random.split(jax.random.key(0), DRAWS))
        votes = jax.nn.one_hot(each.actions, edges.barred.shape[1]).sum(axis=0)
        return jax.tree.map(lambda part: part[0], each)._replace(actions=votes.argmax(axis=1))

    swap(method, "adaptive_plan", voted)


def with_rollouts() -> cfpt.Method:
    """The paper's CF-PI, pulled toward adaptive's policy in place of the source's."""

    def guide(cohorts: cfpt.Cohorts, *_: object) -> Solution:
        policy = Adaptive().fit(cohorts, WEIGHTS).policy
        return Solution(policy.actions, policy.probabilities, True)

    swap(cfpi, "_solution", guide)
    return CFPT(regpi={"source_policy": "epsilon"})


def all_alike(*arguments: object) -> likeness.Likeness:
    found = likeness.likeness_of(*arguments)
    return found._replace(same=1 + 0 * found.same, blended=0 * found.same, unlike=0 * found.same)


DESIGNS = {
    "adaptive": lambda: None,
    "no source": lambda: Adaptive(use_source=False),
    "every row alike": partial(swap, planning, "likeness_of", all_alike),
    "no blend": partial(swap, likeness, "_blend", lambda each, *_: jnp.eye(each.shape[1])),
    "no state is gone": partial(swap, likeness, "_gone", lambda edges, *_: 0 * edges.common),
    "no habits": partial(swap, planning, "heeded", lambda values, *_: 0 * values),
    "nothing hidden": partial(swap, problem, "_saw_more", lambda *_: False),
    "no caution": partial(swap, planning, "CAUTION", 0),
    "posterior draws": over_draws,
    "counterfactual rollouts": with_rollouts,
}


def measured(name: str, seeds: int) -> pd.DataFrame:
    methods = {name: DESIGNS[name]() or Adaptive()}
    return pd.concat(
        cfpt.compare(task, methods, seeds=seeds, evaluation=QUICK).assign(task=title)
        for title, task in (cfpt.benchmark_tasks() | OTHERS).items()
    )


def designs(seeds: int) -> None:
    # Each design patches a process of its own.
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        every = pd.concat(pool.map(partial(measured, seeds=seeds), DESIGNS))
    rows, others = (every[every["task"].isin(OTHERS) == each] for each in (False, True))
    rows = rows.assign(harms=rows["score"] < rows["behavior_score"] - 0.05)
    by_seed = rows.pivot_table("score", "seed", "baseline")
    table = rows.groupby("baseline", sort=False)[["score", "harms"]].mean()
    table["error of the change"] = by_seed.sub(by_seed["adaptive"], axis=0).sem()
    table = table.join(others.pivot_table("score", "baseline", "task"))
    print(table.join(rows.pivot_table("score", "baseline", "world")).round(3).to_string())


def claims(seeds: int) -> None:
    found = []
    for env in list(cfpt.benchmark_tasks().values())[:16]:  # The garnets.
        for seed in range(seeds):
            task = env.task(seed)
            fit, site = Adaptive().fit(task.cohorts, WEIGHTS), task.truth.target
            source = cfpt.Garnet(shift="same").task(seed).truth.target.dynamics.kernel
            differs = abs(site.dynamics.kernel - source).sum(axis=1).reshape(-1, 4) > 1e-9
            rows = fit.tables["shift"]
            truth = differs[rows["state"].astype(int), rows["action"].astype(int)]
            found.append(rows.assign(world=env.world, truth=truth))
    rows = pd.concat(found)
    said = pd.cut(rows["differs"], [-1, 0.1, 0.5, 0.9, 1])
    print(rows.groupby(said, observed=True)["truth"].agg(["mean", "size"]).round(3))
    print(rows.groupby("world")[["differs", "truth", "borrowed"]].mean().round(3))


def speed() -> None:
    """Every fit gets logs from which nothing has been derived yet."""

    def fit_on(rival: cfpt.Method, env: cfpt.Environment) -> partial:
        waiting = [env.task(0).cohorts for _ in range(6)]
        return partial(lambda: rival.fit(waiting.pop(), WEIGHTS))

    rivals = {
        name: fit_on(cfpt.methods.named(name), cfpt.Sepsis()) for name in ("adaptive", "cfpt")
    }
    for states, episodes in ((500, 20_000), (500, 200_000), (5_000, 200_000)):
        sizes = {"source": {"episodes": episodes}, "target": {"episodes": episodes // 10}}
        env = cfpt.Garnet(states=states, **sizes)
        rivals[f"garnet of {states} states, {episodes} episodes"] = fit_on(Adaptive(), env)
    for name, seconds in best_times(rivals, repeats=5).items():
        print(f"{seconds:6.3f} CPU s  {name}")


if __name__ == "__main__":
    seeds = int(sys.argv[2]) if sys.argv[2:] else 10
    {"designs": partial(designs, seeds), "claims": partial(claims, seeds), "speed": speed}[
        sys.argv[1]
    ]()
