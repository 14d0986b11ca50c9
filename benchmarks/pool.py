"""Many independent runs on all cores."""

import multiprocessing
import os
from collections.abc import Callable, Iterable

import pandas as pd

import cfpt

QUICK = cfpt.Evaluation(folds=0, estimators=(), judge=True, rollouts=0)  # No side estimates.


def rows_of(run: Callable[..., dict], jobs: Iterable[tuple]) -> pd.DataFrame:
    os.environ.update(CFPT_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(
        int(os.environ.get("WORKERS", 0)) or None
    ) as pool:
        return pd.DataFrame(pool.starmap(run, list(jobs), chunksize=1))


def show(rows: pd.DataFrame, by: str = "log") -> None:
    """Flags are counted, and numbers averaged."""
    names = [name for name in rows if name != by]
    totals = {n: "sum" if rows[n].dtype == bool else "mean" for n in names if n != "chose"}
    table = rows.groupby(by, sort=False).agg(totals).round(4)
    table.insert(0, "runs", rows.groupby(by, sort=False).size())
    if "chose" in rows:
        table["chose"] = rows.groupby(by)["chose"].agg(lambda c: str(c.value_counts().to_dict()))
    print(table.to_string(), flush=True)


def verdicts(scores: dict) -> dict:
    flags = {name: scores["verdict"] == name for name in ("gain", "no gain shown", "cannot tell")}
    return flags | {"chose": scores["selected"]}
