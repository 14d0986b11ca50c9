"""How far CFPT's draft rounds move each mean, beside that mean's own standard error.

python benchmarks/drafts.py DIR ...   Each is a sweep of cfpi.full_rounds=5,50.
"""

import sys
from pathlib import Path

import pandas as pd

_DRAFTED, _FULL = 5, 50


def shifts(rows: pd.DataFrame, score: str, cells: list[str]) -> pd.DataFrame:
    by_seed = rows.pivot_table(score, [*cells, "seed"], "cfpi.full_rounds")
    full, gaps = (
        each.groupby(cells) for each in (by_seed[_FULL], by_seed[_DRAFTED] - by_seed[_FULL])
    )
    return pd.DataFrame(
        {"full": full.mean(), "error": full.sem(), "shift": gaps.mean(), "paired_error": gaps.sem()}
    )


for directory in sys.argv[1:]:
    rows = pd.read_csv(Path(directory, "results.csv"))
    if "task" not in rows:
        for score in ("true_reward", "wis", "cfpe"):
            print(score, shifts(rows, score, ["baseline"]).round(4), sep="\n")
        continue
    print("score", shifts(rows, "score", ["baseline"]).round(4), sep="\n")
    print(shifts(rows, "score", ["baseline", "clinicians"]).round(4))
    tasks = shifts(rows, "score", ["baseline", "task"])
    tasks["in_errors"] = (tasks["shift"] / tasks["error"]).abs()
    tasks["in_paired_errors"] = (tasks["shift"] / tasks["paired_error"]).abs()
    print(f"Of {len(tasks)} means by task, those that moved by more than 1, 2 and 3 errors:")
    for name in ("in_errors", "in_paired_errors"):
        print(name, [int((tasks[name] > limit).sum()) for limit in (1, 2, 3)])
    print(tasks.nlargest(8, "in_errors").round(4).to_string())
