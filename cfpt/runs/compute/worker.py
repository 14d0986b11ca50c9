"""Compute a chunk of fits and write a record of each. Workers never touch MLflow."""

import json
import math
import re
import traceback
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfpt.core.batching import WIDTH
from cfpt.envs.base import Environment
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.methods.base import Weights
from cfpt.pipeline import Result, fit_and_score, row_of
from cfpt.runs.compute.counterfactual_summaries import (
    feature_shares,
    outcome_counts,
    trajectories_of,
)
from cfpt.runs.config.setups import Setup, setup_from
from cfpt.runs.results import RECORD_FORMAT, VERSION, failure_path, record_path
from cfpt.storage.files import write_atomically, write_csv


class Order(NamedTuple):
    """One fit of a chunk."""

    key: str
    weights: dict[str, float]
    seed: int
    extras: list[str]


class Chunk(NamedTuple):
    """Fits of one setup. It holds only JSON values, so that it can travel to another machine."""

    config: dict[str, Any]
    setup_key: str
    orders: list[Order]


@lru_cache(maxsize=2 * WIDTH)
def task_for(env: Environment, seed: int) -> Task:
    return env.task(seed)


def work(directory: Path, chunk: Chunk) -> None:
    """Every order ends as a record or a failure. One that fails does not stop the others."""
    orders = [Order(*order) for order in chunk.orders]
    try:
        setup = setup_from(chunk.config)
        if setup.key != chunk.setup_key:
            raise InputError(
                "This worker has other code, libraries or data than the command that started "
                "it. Make them the same and run the command again."
            )
        jobs = [(task_for(setup.env, order.seed), Weights(**order.weights)) for order in orders]
        results = fit_and_score(setup.method, jobs, setup.evaluation)
        for order, result in zip(orders, results, strict=True):
            _save(directory, setup, order, result)
    except Exception as error:
        if len(orders) > 1:
            for order in orders:
                work(directory, chunk._replace(orders=[order]))
            return
        summary = (
            str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        )
        headline = " ".join(summary.split())[:500]
        write_atomically(
            failure_path(directory, orders[0].key), f"{headline}\n\n{traceback.format_exc()}"
        )


def work_on_file(path: Path) -> None:
    """The job that a Hydra launcher runs."""
    for chunk in json.loads(path.read_text("utf-8")):
        work(path.parent.parent, Chunk(*chunk))


def _save(directory: Path, setup: Setup, order: Order, result: Result) -> None:
    fit = result.fit
    stem = re.sub(r"[^\w.-]", "_", f"{setup.name}-seed{order.seed}-{order.key[:10]}")
    files = {"policy": f"policies/{stem}.npz"}
    result.policy.save(directory / files["policy"])
    tables = {}
    if "policy_table" in order.extras:
        tables = fit.tables | {"policy_table": result.policy_table()}
    for name, table in tables.items():
        files[name] = f"policies/{stem}{'' if name == 'policy_table' else '-' + name}.csv"
        write_csv(directory / files[name], table)
    trajectories = trajectories_of(result)
    if trajectories and "trajectories" in order.extras:
        files["trajectories"] = f"trajectories/{stem}.npz"
        trajectories.save(directory / files["trajectories"])
    row = row_of(setup.name, setup.env, setup.method, result)
    record = {
        "format": RECORD_FORMAT,
        "version": VERSION,
        "row": {name: _plain(value) for name, value in row.items()},
        "message": fit.message,
        "curves": {name: np.asarray(curve, float).tolist() for name, curve in fit.curves.items()},
        "outcomes": trajectories and outcome_counts(trajectories),
        "features": feature_shares(setup.method, result) if "features" in order.extras else {},
        "extras": order.extras,
        "files": files,
    }
    # The record comes last: if it exists, so does everything that it names.
    write_atomically(record_path(directory, order.key), json.dumps(record, allow_nan=False))


def _plain(value: Any) -> Any:
    """Twelve digits leave out the rounding that differs between batch shapes."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value
