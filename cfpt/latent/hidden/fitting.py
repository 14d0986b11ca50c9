"""Baum-Welch, which is EM for a hidden Markov model (Baum, Petrie, Soules and Weiss, 1970).

Here actions select the transitions, as in an input-output HMM (Bengio and Frasconi, 1995).
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from cfpt.latent.hidden.chain import Chain, Form, Rewards
from cfpt.latent.hidden.emissions import fit_gaussians, fit_histograms
from cfpt.latent.hidden.expectation import Expectation, Tallies
from cfpt.latent.hidden.rewards import estimate_rewards
from cfpt.latent.hidden.tables import Parents, parents_by_evidence
from cfpt.latent.mixture_em import SHARE_PRIOR, ClassPosterior
from cfpt.latent.policies.sensors import Sensors

_SETTLED = 5e-5  # A budget: the gain in log-likelihood per visit at which EM stops.
_CHOOSING = (0, 3, 9, 24)  # A budget: the iterations at which tables' parents are chosen anew.
_FLOOR = 1e-9  # Of a probability, so that logarithms stay finite.


def blank_chain(form: Form, sensors: Sensors, shares: Float[np.ndarray, " states"]) -> Chain:
    """States are drawn afresh at each visit, and only readings are evidence of them."""
    n_pairs, n_states = form.n_regimens * form.n_actions, form.n_states
    zeros, shares = np.zeros((n_pairs, 1, n_states)), shares.astype(np.float32)
    return Chain(
        form,
        sensors,
        np.broadcast_to(shares, (2, 1, n_states)),
        np.ones((2, n_pairs, 1, n_states), np.float32),
        np.broadcast_to(shares, (n_pairs, 1, n_states, n_states)),
        np.ones((n_pairs, form.n_outcomes, 1, n_states), np.float32),
        zeros,
        zeros,
        zeros,
        Rewards(np.zeros(form.n_outcomes), zeros, zeros, 0),
        np.ones((0, 1)),
        {},
    )


def baum_welch(
    expect: Expectation, chain: Chain, iterations: int, classes: ClassPosterior | None = None
) -> Chain:
    """`classes` splits a chain of one class at the start."""
    structure: dict[str, Parents] = {}
    previous = -np.inf
    for iteration in range(iterations):
        tallies = expect(chain, None if iteration else classes)
        if iteration in _CHOOSING:
            structure.clear()
        chain = maximise(expect, tallies, chain, structure)
        gain, previous = tallies.log_likelihood - previous, tallies.log_likelihood
        if iteration > _CHOOSING[1] + 1 and abs(gain) < _SETTLED * len(expect.visits):
            break
    return chain


def maximise(
    expect: Expectation, tallies: Tallies, chain: Chain, structure: dict[str, Parents]
) -> Chain:
    """One M step. A table not yet in `structure` has its parents chosen."""
    form, (_, n_classes, n_states) = chain.form, tallies.start.shape
    n_regimens, n_actions, regimens = form.n_regimens, form.n_actions, form.regimens
    hospital, regimen, action, kind, state = np.ogrid[
        :2, :n_regimens, :n_actions, :n_classes, :n_states
    ]
    factors = {name: values[state] for name, values in zip(form.factors, form.values, strict=True)}
    shown = list(zip((c.reading.name for c in regimens.columns), regimens.values.T, strict=True))
    patient = factors | {name: values[regimen] for name, values in shown} | {"[class]": kind}
    given = {f"next {name}": values[regimens.after[action]] for name, values in shown}
    treated, site = patient | given | {"[action]": action}, {"[hospital]": hospital}

    def table(
        name: str,
        counts: np.ndarray,
        parents: Mapping[str, np.ndarray],
        *required: str,
        leading: Collection[str] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """`counts` has the five axes of the parents, some of length 1, and then the values."""
        flat = counts.reshape(-1, counts.shape[-1])
        if name not in structure:
            codes = {k: np.broadcast_to(v, counts.shape[:-1]).ravel() for k, v in parents.items()}
            structure[name] = parents_by_evidence(
                flat, codes, required, leading, patchy=name == "[action]"
            )
        probability, doubt = structure[name].estimate(flat)
        probability = np.maximum(probability, _FLOOR).astype(np.float32)
        return probability.reshape(counts.shape), doubt.reshape(counts.shape[:-1])

    first, _ = table(
        "[first state]",
        tallies.start[:, None, None, :, None],
        site | {"[class]": kind},
        "[hospital]",
    )
    shares = tallies.start.sum(axis=2, keepdims=True) + SHARE_PRIOR
    start = first.reshape(tallies.start.shape) * shares / shares.sum(axis=1, keepdims=True)

    grid = n_regimens, n_actions, n_classes, n_states
    chosen = np.moveaxis(tallies.habit.reshape(2, *grid), 2, -1)[:, :, None]
    habit = np.moveaxis(table("[action]", chosen, patient | site)[0][:, :, 0], -1, 2)

    ended = np.moveaxis(tallies.ends, 1, -1).reshape(1, *grid, -1)
    ends, ends_doubt = table(
        "[ending]",
        ended,
        treated,
        "[action]",
        *factors,
        leading=factors if form.ends_on_arrival else (),
    )

    by_pair = (-1, n_classes, n_states)
    moves, moves_doubt = np.ones((np.prod(grid), 1), np.float32), np.zeros(np.prod(grid))
    for (name, size), values in zip(form.factors.items(), form.values, strict=True):
        counts = tallies.moves.reshape(-1, n_states) @ np.eye(size, dtype=np.float32)[values]
        counts = counts.reshape(1, *grid, size).astype(float)
        factor, doubt = table(f"next {name}", counts, treated, name, "[action]")
        moves = (moves[:, :, None] * factor.reshape(-1, 1, size)).reshape(len(moves), -1)
        moves, moves_doubt = np.maximum(moves, _FLOOR**2), np.maximum(moves_doubt, doubt.ravel())

    sensors = chain.sensors._replace(histograms=fit_histograms(form, tallies.histograms))
    if form.scored and tallies.posterior is not None:
        last_action = expect.visits.last_action
        sensors = fit_gaussians(sensors, expect.scores, last_action, tallies.posterior)
    fitted = Chain(
        form,
        sensors,
        start.astype(np.float32),
        habit.reshape(2, *by_pair),
        moves.reshape(*by_pair, n_states),
        np.moveaxis(ends.reshape(*by_pair, form.n_outcomes), -1, 1),
        moves_doubt.reshape(by_pair),
        ends_doubt.reshape(by_pair),
        tallies.habit.sum(axis=0),
        chain.rewards,
        tallies.classes,
        {name: own.parents for name, own in structure.items()},
    )
    reaches = fitted.moves if form.ends_on_arrival else fitted.onward
    paid = tallies.reward_leaving, tallies.reward_arriving
    rewards = estimate_rewards(expect.rewards, *paid, fitted.steps, tallies.moves, reaches)
    return replace(fitted, rewards=rewards)
