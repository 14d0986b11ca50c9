"""Verdicts on the International Stroke Trial, where heparin was randomised and did nothing.

    python benchmarks/stroke_trial.py ist.csv [SEEDS]

The data is by Sandercock, Niewada and Czlonkowska (2011, doi:10.7488/ds/104, ODC-By). The
confounded log keeps the alert without heparin, the rest with it, and a third of everyone else.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

import cfpt

CASES = {
    "randomised": (False, ["RCONSC", "SEX"], []),
    "randomised, with age and pressure": (False, ["RCONSC", "AGE", "RSBP"], []),
    "confounded, consciousness in the state": (True, ["RCONSC", "SEX"], []),
    "confounded, consciousness an unused column": (True, ["SEX", "RSLEEP"], ["RCONSC"]),
    "confounded, consciousness not in the file": (True, ["SEX", "RSLEEP"], []),
}


def true_gamma(table: pd.DataFrame) -> float:
    """The most that consciousness shifts the odds of heparin in the target."""
    target = table[table["COUNTRY"] == "ITAL"]
    given = target["heparin"].groupby(target["RCONSC"] == "F").mean()
    overall = target["heparin"].mean()
    return float(np.exp(np.abs(np.log(given / (1 - given) * (1 - overall) / overall)).max()))


def main(path: str, seeds: int) -> None:
    trial = pd.read_csv(path).assign(heparin=lambda table: table["RXHEP"] != "N")
    for name, (is_confounded, state, unused) in CASES.items():
        verdicts, gammas, truths = Counter[str](), [], []
        for seed in range(seeds):
            typical = (trial["RCONSC"] == "F") != trial["heparin"]
            sampled = np.random.default_rng(seed).random(len(trial)) < 1 / 3
            table = trial[typical | sampled] if is_confounded else trial
            roles = {"site": "COUNTRY", "state": state, "action": "heparin", "reward": "OCCODE"}
            env = cfpt.Logs(
                target={
                    "path": table[["COUNTRY", "heparin", "OCCODE", *state, *unused]],
                    "site": "ITAL",
                },
                columns={"episode": False, **roles},
                rewards={1: 0, 2: 0, 3: 1, 4: 1, 0: None, 9: None},
            )
            scores = cfpt.fit(env, "select", seed=seed).scores
            verdicts[scores["verdict"]] += 1
            gammas += [scores["gamma"]] * scores["beats_practice"]
            truths.append(true_gamma(table))
        claimed = f"; gamma at most {max(gammas):.2f}, truly {min(truths):.1f}" if gammas else ""
        print(f"{name}: {dict(verdicts)}{claimed}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 5)
