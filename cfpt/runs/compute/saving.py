"""Write one result's files, and then its record."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from cfpt.data import Cohorts
from cfpt.data.files import write_csv
from cfpt.pipeline import Result, row_of
from cfpt.policies.tabular import TabularPolicy
from cfpt.runs.compute.chunks import Order
from cfpt.runs.compute.counterfactual_summaries import (
    feature_shares,
    outcome_counts,
    trajectories_of,
)
from cfpt.runs.config.setups import Setup
from cfpt.runs.records import file_digest, write_record
from cfpt.settings import tidy

SharedFiles = dict[tuple[Cohorts, bytes], str]  # By the cohorts and the policy's probabilities.


def save_result(
    directory: Path, setup: Setup, order: Order, result: Result, saved: SharedFiles
) -> None:
    fit = result.fit
    prefix = re.sub(r"[^\w.-]", "_", f"{setup.name}-seed{order.seed}")
    stem = f"{prefix}-{order.key[:10]}"
    files = {"policy": _save_policy(directory, prefix, stem, result, saved)}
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
    record = {
        "row": _plain(row_of(setup.name, setup.env, setup.method, result)),
        "message": fit.message,
        "report": _plain(result.report),
        "curves": _plain({name: np.asarray(curve, float) for name, curve in fit.curves.items()}),
        "outcomes": trajectories and outcome_counts(trajectories),
        "features": feature_shares(setup.method, result) if "features" in order.extras else {},
        "extras": order.extras,
        "files": files,
    }
    write_record(directory, order.key, record)


def _save_policy(
    directory: Path, prefix: str, stem: str, result: Result, saved: SharedFiles
) -> str:
    """A deterministic policy is named by its content, so that points which share it share its
    file. Any other could differ in its last bits between batch shapes, and so would its name."""
    own, policy = f"policies/{stem}.npz", result.fit.policy
    if type(policy) is not TabularPolicy or not np.isin(policy.probabilities, (0, 1)).all():
        result.policy.save(directory / own)
        return own
    if (key := (result.cohorts, policy.probabilities.tobytes())) not in saved:
        result.policy.save(directory / own)
        saved[key] = f"policies/{prefix}-{str(file_digest(directory / own))[:12]}.npz"
        (directory / own).replace(directory / saved[key])
    return saved[key]


def _plain(value: Any) -> Any:
    """JSON values, without the last digits, which differ between machines."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else tidy(value)
