"""The same job as the command line, without Hydra, MLflow or files."""

from collections.abc import Iterable, Mapping
from itertools import islice, product

import numpy as np
import pandas as pd

from cfpt.core.compiled.batching import vmapping
from cfpt.core.options import seeds_per_batch
from cfpt.envs.base import Environment
from cfpt.errors import InputError
from cfpt.methods.base import Method, Weights
from cfpt.methods.registry import named
from cfpt.pipeline import Evaluation, Result, fit_and_score, most_at_once, row_of, weights_for
from cfpt.settings import Count, Index, Settings

_Values = float | Iterable[float] | None


class _Seeds(Settings):
    seed: Index
    seeds: Count = 1
    vmap: Count | None = None


def fit(
    env: Environment,
    method: str | Method = "cfpt",
    *,
    seed: int = 0,
    w: float | None = None,
    eta: float | None = None,
    lam: float | None = None,
    evaluation: Evaluation | None = None,
) -> Result:
    """Fit one method on one seed, and score its policy.

    Args:
        env: Where the logs come from, such as :class:`Sepsis` or :class:`Logs`.
        method: A name that ``baseline=`` takes, or a :class:`Method`.
        seed: It draws a simulator's logs, the folds and any sampling.
        w: See :class:`Weights`. None takes the paper's value for this target.
        eta: See :class:`Weights`. None takes the paper's value.
        lam: The paper's lambda; see :class:`Weights`. None takes the paper's value.
        evaluation: How to score the policy. The default suits the environment.
    """
    job = env.task(_Seeds(seed=seed).seed), _weights(env, w, eta, lam)
    return fit_and_score(_method(method), [job], evaluation or Evaluation(), in_full=True)[0]


def compare(
    env: Environment,
    methods: str | Iterable[str] | Mapping[str, Method],
    *,
    seed: int = 0,
    seeds: int = 1,
    w: _Values = None,
    eta: _Values = None,
    lam: _Values = None,
    evaluation: Evaluation | None = None,
    vmap: int | None = None,
) -> pd.DataFrame:
    """Fit and score several methods on several seeds. Within a seed, all see the same logs.

    Args:
        env: Where the logs come from.
        methods: Names that ``baseline=`` takes, or a mapping from your own names to methods.
        seed: The first seed.
        seeds: How many seeds to run.
        w: See :class:`Weights`. None takes the paper's value for this target. Give lists of
            ``w``, ``eta`` or ``lam`` to run every combination of those that a method uses.
        eta: See :class:`Weights`. None takes the paper's value.
        lam: The paper's lambda; see :class:`Weights`. None takes the paper's value.
        evaluation: How to score the policy. The default suits the environment.
        vmap: How many seeds one compiled call computes. The default suits the device.

    Returns:
        A DataFrame like results.csv, with a row for each method, seed and combination.
    """
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str | Method) else list(methods)
        if not all(isinstance(name, str) for name in names):
            raise InputError("Give each method a name, as in {'mine': method}.")
        methods = {name: named(name) for name in map(str, names)}
    if not methods:
        raise InputError("methods is empty. Name at least one, such as ['cfpt'].")
    grid = [_weights(env, *each) for each in product(*map(_listed, (w, eta, lam)))]
    if not grid:
        raise InputError("A list of w, eta or lam is empty. Give it a value, or leave it out.")
    checked = _Seeds(seed=seed, seeds=seeds, vmap=vmap)
    rows: dict[str, list[dict]] = {name: [] for name in methods}
    waiting = iter(range(checked.seed, checked.seed + checked.seeds))
    for first in waiting:
        tasks = [env.task(first)]
        size = min(seeds_per_batch(checked.vmap), most := most_at_once(tasks[0]))
        tasks += [env.task(each) for each in islice(waiting, size - 1)]
        for name, given in methods.items():
            method = _method(given)
            distinct = {tuple(each.used_by(method).values()): each for each in grid}
            jobs = product(tasks, distinct.values())
            while batch := list(islice(jobs, most)):
                with vmapping(checked.vmap):
                    results = fit_and_score(method, batch, evaluation or Evaluation())
                rows[name] += [row_of(name, env, method, result) for result in results]
                del results  # Or they would still be held during the next fit.
    return pd.DataFrame([row for group in rows.values() for row in group])


def _listed(values: _Values) -> Iterable[float | None]:
    if hasattr(values, "shape"):
        return np.ravel(np.asarray(values)).tolist()
    return values if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _method(method: str | Method) -> Method:
    return named(method) if isinstance(method, str) else method


def _weights(env: Environment, w: float | None, eta: float | None, lam: float | None) -> Weights:
    return weights_for(env, {"w": w, "eta": eta, "lambda": lam})
