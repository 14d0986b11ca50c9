"""How often a ranking's intervals all hold the true differences.

    python benchmarks/rankings.py DIR

DIR is a sweep of one simulator over many seeds. Its means stand for the truth, and each trial ranks
a few of its seeds, drawn with replacement.
"""

import sys

import numpy as np
import pandas as pd

from cfpt.evaluation.ranking import against

TRIALS = 4_000


def coverage(scores: np.ndarray, n_seeds: int, rng: np.random.Generator) -> dict:
    truth, held, kept = scores.mean(axis=1), [], []
    for _ in range(TRIALS):
        drawn = scores[:, rng.integers(scores.shape[1], size=n_seeds)]
        best = int(drawn.mean(axis=1).argmax())
        _, low, high = against(drawn, best)
        gaps = truth - truth[best]
        held.append(~((gaps < low - 1e-12) | (gaps > high + 1e-12)))  # No interval is no claim.
        kept.append(not high[truth.argmax()] < 0)
    return {
        "seeds": n_seeds,
        "all held": np.all(held, axis=1).mean(),
        "each held": np.mean(held),
        "true best not ruled out": np.mean(kept),
    }


if __name__ == "__main__":
    rows = pd.read_csv(f"{sys.argv[1]}/results.csv")
    setting = rows[["baseline", "w", "eta", "lambda"]].apply(lambda row: str(row.tolist()), axis=1)
    scores = rows.assign(setting=setting).pivot(
        index="setting", columns="seed", values="true_reward"
    )
    print(f"{len(scores)} settings, {scores.shape[1]} seeds")
    rng = np.random.default_rng(0)
    print(pd.DataFrame(coverage(scores.to_numpy(), n, rng) for n in (3, 5, 10, 30)).round(3))
