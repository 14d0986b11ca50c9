"""What choosing CFPT's weights by each estimator loses, beside keeping the paper's.

python benchmarks/estimators.py DIR ...   Each is a sweep of eta and lambda with rank_by.
"""

import sys
from pathlib import Path

import pandas as pd

import cfpt
from cfpt.runs.experiments.choosing import choice_by

PAPER = cfpt.Weights()

for directory in sys.argv[1:]:
    rows, selection = (pd.read_csv(Path(directory, f"{n}.csv")) for n in ("results", "selection"))
    truth = "score" if "task" in rows else "true_reward"
    rows["paper"] = (rows["eta"] == PAPER.eta) & (rows["lambda"] == PAPER.lam)
    names = ["paper", *selection["estimator"]]
    logs = rows.groupby([key for key in ("world", "clinicians", "seed") if key in rows])
    regrets = pd.DataFrame(
        [
            {name: choice_by(log[name] * 1.0, log[truth])["regret"] for name in names}
            for _, log in logs
        ],
        logs.size().index,
    )
    print(f"\n{directory}\n{selection.round(3)}")
    print(regrets.groupby("seed").mean().agg(["mean", "sem"]).round(3))
    for key in regrets.index.names[:-1]:
        print(regrets.groupby(key).mean().round(3))
    errors = rows[names[1:]].sub(rows["true_reward"], axis=0)
    if "task" in rows:
        errors = errors.div(rows["best_reward"] - rows["random_reward"], axis=0)
    print("Mean error of the estimates:", errors.mean().round(3).to_dict())
