"""The hidden-state model: an EM pass beside hmmlearn's, and whole fits.

    python benchmarks/hidden.py em | fits | icu

Whole fits include model choice and compilation, so each runs in a new process with no cache.
"""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from hmmlearn.hmm import GaussianHMM
from scipy.special import expit, softmax

import cfpt
from cfpt.data import TARGET, Cohorts, Episodes, Reading, Space, episodes_from_steps
from cfpt.latent.hidden.columns import find_regimens, varying_columns
from cfpt.latent.hidden.expectation import Expectation
from cfpt.latent.hidden.fitting import maximise
from cfpt.latent.hidden.profiles import blank_profiles, started
from cfpt.latent.hidden.visits import Visits
from cfpt.methods import Latent


def icu_table(
    stays: int = 20_000, columns: int = 47, steps: int = 14, missing: float = 1 / 3
) -> Cohorts:
    """Five drifting organ scores behind skewed readings, with gaps; 25 actions."""
    rng = np.random.default_rng(0)
    loadings, choosing = rng.normal(size=(5, columns)), rng.normal(size=(5, 25))
    effects, organs = rng.normal(0, 0.15, (25, 5)), rng.normal(size=(stays, 5))
    taken, rows = [], []
    for step in range(steps):
        values = np.exp((organs @ loadings + rng.normal(size=(stays, columns))) / 4)
        rows.append(np.where(rng.random(values.shape) < missing, np.nan, values))
        action = (softmax(organs @ choosing, axis=1).cumsum(axis=1) < rng.random((stays, 1))).sum(1)
        organs = 0.9 * organs + effects[action] + rng.normal(0, 0.4, organs.shape)
        dies = rng.random(stays) < expit(organs[:, :2].sum(axis=1) - 1.5)
        ending = np.where(dies, 1, 2) * (step == steps - 1)
        reward = np.array([0.0, -1, 1])[ending]
        taken.append((np.arange(stays), np.zeros(stays, int), action, reward, ending))
    space = Space(
        ("in care", "died", "survived"),
        tuple(map(str, range(25))),
        np.array([False, True, True]),
        steps,
        -1.0,
        readings=tuple(Reading(f"reading {column}") for column in range(columns)),
    )
    log = replace(episodes_from_steps(taken), readings=np.stack(rows, axis=1).reshape(-1, columns))
    return Cohorts(space, Episodes.none(), log)


def epicare() -> Cohorts:
    return cfpt.EpiCare(source={"episodes": 0}).task(0).cohorts


def sepsis() -> Cohorts:
    return cfpt.Sepsis(readings=True, noise=1).task(0).cohorts


def fastest(function: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def em_pass(cohorts: Cohorts, size: int = 24) -> None:
    """Ours also fits a transition matrix per action, the clinicians, the endings and rewards."""
    visits, space = Visits.of({TARGET: cohorts.target}, cohorts.space), cohorts.space
    columns = varying_columns(visits, space)
    blank = blank_profiles(size, columns, find_regimens(visits, columns, space.n_actions), 3)
    expect, rules = Expectation(visits, blank.form, blank.sensors), {}
    chain = started(expect, blank, False, np.random.default_rng(0))
    ours = fastest(lambda: maximise(expect, expect(chain), chain, rules))

    lengths, theirs = np.bincount(expect.visits.episode), {}
    for kind in ("log", "scaling"):
        rival = GaussianHMM(size, "full", n_iter=1, init_params="", implementation=kind)
        rival.startprob_, rival.transmat_ = np.full(size, 1 / size), np.full((size, size), 1 / size)
        rival.means_, rival.covars_ = chain.sensors.mean[0], chain.sensors.covariance[0]
        theirs[kind] = fastest(lambda rival=rival: rival.fit(expect.scores, lengths), 1)
    print(
        f"{len(lengths):,} episodes, {len(expect.visits):,} visits, {size} states: "
        f"{ours:.3f} CPU s; hmmlearn "
        + ", ".join(f"{seconds:.3f} ({kind})" for kind, seconds in theirs.items())
    )


def whole_fit(build: Callable[[], Cohorts]) -> None:
    cohorts = build()
    wall, cpu = time.perf_counter(), time.process_time()
    fit = Latent().fit(cohorts, cfpt.Weights())
    print(
        f"{build.__name__}: {time.perf_counter() - wall:.1f} s, "
        f"{time.process_time() - cpu:.1f} CPU s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB; {fit.message}"
    )


def in_new_process(build: Callable[[], Cohorts]) -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    process = multiprocessing.get_context("spawn").Process(target=whole_fit, args=[build])
    process.start()
    process.join()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["em"]:
            em_pass(epicare())
            em_pass(icu_table(50, 8, 400, missing=0))
        case ["fits"]:
            in_new_process(epicare)
            in_new_process(sepsis)
        case ["icu"]:
            in_new_process(icu_table)
        case _:
            sys.exit(__doc__)
