"""How much the results depend on the constants of our own choice that are listed here.

    python benchmarks/constants.py [PAIRS [WORLD ...]]

In each draw every one of them is halved or doubled, all at once, and the next draw does the
opposite to each. Draw 0 leaves them alone. The logs are those of seed 0 throughout.
"""

import sys
from functools import partial
from importlib import import_module

import numpy as np
from earnings import DISCRETE, OTHERS, Scorer, candidate, simulated
from hard_worlds import NEW_PATIENTS, WORLDS, Logged
from pool import QUICK, rows_of

import cfpt
from cfpt.envs.worlds import World

# A name that ends in ~ is a number near 1, whose distance from 1 is what changes.
CHOICES = {
    "clinic.doubly_robust.diagnostics": "FALSE_ALARMS",
    "clinic.doubly_robust.nuisances": "_UNSHRUNK _FEWEST_STEPS",
    "clinic.doubly_robust.held_out": "FEWEST_EFFECTIVE _AMPLE _LEAST_MEAN~ _MOST_UNMODELLED "
    "_SLIGHT_MISFIT",
    "clinic.doubly_robust.hidden_states": "_MOST_DRIVEN",
    "clinic.doubly_robust.history": "_FAINT _MOST_LEFT",
    "clinic.doubly_robust.propensity": "SLIGHT",
    "clinic.regressors.fitted_q": "_LAMBDA _LEAF _CLOSE~ FEW_STEPS",
    "clinic.selection.select": "_MOSTLY~",
    "clinic.regressors.action_values": "_CAUTION",
    "clinic.regressors.decision_list": "_WORTHWHILE",
    "clinic.regressors.record": "RARE",
    "data.binning.choosing": "_CUT_PRICE",
    "data.binning.clusters": "_NEARLY~",
    "data.binning.sample": "_OUTCOME_STRENGTH",
    "latent.hidden.columns": "_FEW_VALUES _COMMON _ECHO_AGREEMENT~ _CLEAR _SHARE_OF_BEST",
    "latent.hidden.emissions": "_MEAN_PRIOR _SHIFT_PRIOR _COVARIANCE_PRIOR _LEAST_VARIANCE",
    "latent.hidden.levels": "_VISITS_PER_BIN _VISITS_PER_STATE _WORTHWHILE",
    "latent.hidden.search": "_VISITS_PER_STATE",
}
AS_WRITTEN = {
    (module, name): getattr(import_module(f"cfpt.{module}"), name.rstrip("~"))
    for module, names in CHOICES.items()
    for name in names.split()
}


def change(draw: int) -> None:
    signs = np.random.default_rng((draw + 1) // 2).choice([-1, 1], len(AS_WRITTEN)) * (-1) ** draw
    for ((module, marked), value), sign in zip(AS_WRITTEN.items(), signs, strict=True):
        name, origin, home = marked.rstrip("~"), marked.endswith("~"), sys.modules[f"cfpt.{module}"]
        changed = type(value)(origin + (value - origin) * 2.0 ** (sign * bool(draw)))
        importers = [each for key, each in sys.modules.items() if key.startswith("cfpt.")]
        before = getattr(home, name)
        for each in [home] if name.startswith("_") else importers:
            if vars(each).get(name) is before:
                setattr(each, name, changed)


def ward(world: str, seed: int) -> tuple[cfpt.Cohorts, Scorer]:
    def score(policy: object) -> float:
        return WORLDS[world].admit(NEW_PATIENTS, np.random.default_rng(1), policy).returns.mean()

    return Logged(world=world).task(seed).cohorts, score


JUDGED = {
    "control": DISCRETE["control"],
    "severity": partial(simulated, World(kind="severity")),
    "inert": partial(ward, "inert"),
    **{name: OTHERS[name] for name in ("two-stages", "zhao", "ahn")},
}
FITTED = {name: OTHERS[name] for name in ("noisy readings", "EpiCare")}


def outcome(world: str, draw: int) -> dict:
    change(draw)
    cohorts, score = (JUDGED | FITTED)[world](0)
    row = {"world": world, "draw": draw, "practice": score(None)}
    if world in FITTED:
        return row | {name: score(candidate(name, cohorts)) for name in ("latent", "bc_greedy")}

    class Given(cfpt.Environment):
        def task(self, seed: int) -> cfpt.Task:
            return cfpt.Task(cohorts, cohorts.space.terminal)

    result = cfpt.fit(Given(), "select", evaluation=QUICK)
    found = {name: result.scores[name] for name in ("selected", "verdict", "gain_bound")}
    is_kept = result.scores["selected"] == "practice"
    return (
        row | found | {"true gain": 0 if is_kept else score(result.policy.policy) - row["practice"]}
    )


if __name__ == "__main__":
    draws = range(1 + 2 * (int(sys.argv[1]) if sys.argv[1:] else 2))
    jobs = ((world, draw) for world in sys.argv[2:] or JUDGED | FITTED for draw in draws)
    print(rows_of(outcome, jobs).round(3).to_string(index=False, na_rep=""))
