"""What each of select's candidates, and each kind of hidden state or encoding, earns.

    python benchmarks/earnings.py candidates|models [SEEDS [WORLD ...]]

Each is fitted on the whole logs and scored on the true model. Nothing is judged.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from patients import SMOOTH
from pool import rows_of
from smooth_worlds import Smooth

import cfpt
from cfpt.clinic.env.example import as_frame
from cfpt.clinic.selection.select import parsed
from cfpt.core.options import Planning
from cfpt.data.binning import encoded, encoded_like
from cfpt.data.binning.clusters import learn_clusters
from cfpt.data.binning.cuts import learn_cuts
from cfpt.data.binning.restating import encoded_space
from cfpt.data.binning.sample import sample_of
from cfpt.envs.worlds import World
from cfpt.evaluation.truth import behavior_scores, true_scores
from cfpt.latent.base import logs_of
from cfpt.latent.classes.model import fit_classes
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.hidden.search import ChainSearch
from cfpt.latent.hidden.visits import Visits
from cfpt.latent.method.tracking import tracking_policy
from cfpt.methods import named
from cfpt.methods.fitting import MethodFits
from cfpt.policies.base import Policy
from cfpt.policies.encoded import on_readings
from cfpt.policies.transfer import adapted

SMALL = {"source": {"episodes": 3000}, "target": {"episodes": 1000}}
Scorer = Callable[[Policy | None], float]  # The true reward of a policy, or of practice.


def simulated(env: cfpt.Environment, seed: int) -> tuple[cfpt.Cohorts, Scorer]:
    task = env.task(seed)

    def score(policy: Policy | None) -> float:
        rng = np.random.default_rng([seed, 1])
        if task.truth is None:
            patients = SMOOTH[env.name]()
            return patients.admit(60_000 // patients.horizon, rng, policy).returns.mean()
        if policy is None:
            return behavior_scores(task.truth.target)["behavior_reward"]
        return true_scores(task.truth.target, policy, rng)["true_reward"]

    return task.cohorts, score


def exported(env: cfpt.Environment, gaps: float, seed: int) -> tuple[cfpt.Cohorts, Scorer]:
    """Read back from tables with no final rows, and with this share of the features missing."""
    (own, score), rng = simulated(env, seed), np.random.default_rng(seed)
    source, target = (
        as_frame(log, own.space).query("action != ''").drop(columns="terminal")
        for log in (own.source, own.target)
    )
    state = list(source.columns[2:-2])
    for table in source, target:
        table[state] = table[state].mask(rng.random(table[state].shape) < gaps)
    cohorts = cfpt.Logs(source=source, target=target, columns={"state": state}).task(seed).cohorts
    space = replace(own.space, features=replace(own.space.features, names=tuple(state)))
    guess = cfpt.TabularPolicy(np.full((space.n_states, space.n_actions), 1 / space.n_actions))
    return cohorts, lambda policy: score(
        policy and adapted(cfpt.SavedPolicy(policy, cohorts.space), space, guess)
    )


DISCRETE = {
    "sepsis": partial(simulated, cfpt.Sepsis()),
    "ICU-Sepsis": partial(simulated, cfpt.IcuSepsis()),
    "control": partial(simulated, World()),
    "coupled": partial(simulated, cfpt.Synthetic(coupling=1)),
    "drift": partial(simulated, cfpt.Synthetic(drift=0.7)),
}
OTHERS = {
    "no final rows": partial(exported, cfpt.Sepsis(), 0),
    "features with gaps": partial(exported, cfpt.Synthetic(**SMALL), 0.1),
    "exact readings": partial(simulated, cfpt.Sepsis(readings=True, **SMALL)),
    "noisy readings": partial(simulated, cfpt.Sepsis(readings=True, noise=1, **SMALL)),
    "EpiCare": lambda n: simulated(cfpt.EpiCare(instance=n + 1, source={"episodes": 0}), n),
    **{name: partial(simulated, Smooth(name=name)) for name in SMOOTH},
}
CANDIDATES = (
    *("constant", "rule", "regression", "latent", "latent caution=2", "bc", "bc_greedy"),
    *("scratch", "pooled", "blind", "regpi", "cfpt", "cfpt lambda=0.7"),
    *("pessimistic", "pessimistic penalty=0.3", "spibb", "spibb min_count=5"),
)


def candidate(text: str, cohorts: cfpt.Cohorts) -> Policy:
    """As select saves it."""
    method, weights = parsed(text, Planning())
    return MethodFits(method.settled(cohorts), weights, cohorts, is_certain=True).policy_on(cohorts)


def classes(cohorts: cfpt.Cohorts) -> Policy:
    """On readings, through their encoding."""
    discrete, latent = encoded(cohorts), named("latent")
    model, _ = fit_classes(discrete, True, True, latent.max_classes, latent.restarts)
    return on_readings(latent.on_classes(model, logs_of(discrete, True)).policy, discrete.space)


def chain(form: str, cohorts: cfpt.Cohorts) -> Policy | None:
    rng, space = np.random.default_rng(cohorts.seed), cohorts.space
    search = ChainSearch(Visits.of(logs_of(cohorts, True), space), space, 3, rng)
    if not (best := search.best(form == "levels", form == "profiles", max_classes=4)):
        return None
    model = HiddenModel(space, search.refitted(best), search.visits)
    return tracking_policy(model, named("latent").caution, Planning(), True, rng)


def encodings(cohorts: cfpt.Cohorts) -> dict[str, cfpt.Cohorts]:
    if cohorts.space.readings is None:
        return {}
    sample = sample_of(cohorts)
    cuts, relevant = learn_cuts(sample, cohorts.space.readings)
    kinds = {"cuts": cuts, "clusters": learn_clusters(sample.decisions, relevant, 0)}
    return {
        kind: encoded_like(cohorts, encoded_space(cohorts.space, encoding))
        for kind, encoding in kinds.items()
        if encoding
    }


def through(kind: str, name: str, cohorts: cfpt.Cohorts) -> Policy | None:
    if (discrete := cohorts.derive(encodings).get(kind)) is None:
        return None
    return on_readings(named(name).fit(discrete, cfpt.Weights()).policy, discrete.space)


LEARNERS: dict[str, dict[str, Callable[[cfpt.Cohorts], Policy | None]]] = {
    "candidates": {text: partial(candidate, text) for text in CANDIDATES},
    "models": {
        **{text: partial(candidate, text) for text in ("regression", "latent")},
        "classes": classes,
        **{form: partial(chain, form) for form in ("levels", "profiles")},
        **{
            f"{name} on {kind}": partial(through, kind, name)
            for name in ("pessimistic", "bc_greedy")
            for kind in ("cuts", "clusters")
        },
    },
}


def rewards(what: str, world: str, seed: int) -> dict:
    cohorts, score = (DISCRETE | OTHERS)[world](seed)
    row = {"world": world, "practice": score(None)}
    for name, learn in LEARNERS[what].items():
        row[name] = score(policy) if (policy := learn(cohorts)) else np.nan
    return row


if __name__ == "__main__":
    what, seeds = sys.argv[1], range(int(sys.argv[2]) if sys.argv[2:] else 3)
    worlds = sys.argv[3:] or list(DISCRETE if what == "candidates" else OTHERS)
    rows = rows_of(rewards, ((what, world, seed) for world in worlds for seed in seeds))
    with pd.option_context("display.float_format", "{:.3f}".format):
        print(rows.groupby("world", sort=False).mean().T.to_string())
        print("\nEach log:", rows.T.to_string(header=False), sep="\n")
