"""Plan on a chain, for a patient whose state is never seen."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from cfpt.core.options import Planning
from cfpt.data import TARGET
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.hidden.visits import features_of
from cfpt.latent.method.planning import HABIT, Bellman, series
from cfpt.latent.policies.hidden import DiscreteHiddenStatePolicy, HiddenStatePolicy

_TRIAL_STEPS = 40_000  # A budget of time.


def tracking_policy(
    model: HiddenModel,
    caution: float,
    planning: Planning,
    remembers: bool,
    rng: np.random.Generator,
) -> HiddenStatePolicy:
    """QMDP values an action as if the state were known from then on, so a wrong guess looks cheap.

    So that policy is only tried, on the model's patients. Actions are then valued by what follows
    when later ones are chosen as well as it chose them.
    """
    problem = cautious_on_chain(model, caution, planning)
    q = problem.optimal_q()[0]
    (n_live, n_actions), visits = q.shape, model.visits
    patients = int(np.ceil(_TRIAL_STEPS * len(visits.admissions) / len(visits)))
    trial = model.simulate(policy_of(model, q, remembers), patients, rng)
    chosen = np.eye(n_actions)[q.argmax(axis=1)]
    np.add.at(chosen, (trial.state, trial.action), 1)
    chosen /= chosen.sum(axis=1, keepdims=True)
    choosing = csr_array((chosen.ravel(), (np.arange(n_live).repeat(n_actions), np.arange(q.size))))
    values = series(choosing @ problem.onward, choosing @ problem.reward.ravel(), planning.discount)
    return policy_of(model, problem.q(values)[0], remembers)


def policy_of(
    model: HiddenModel, q: Float[np.ndarray, "live actions"], remembers: bool
) -> HiddenStatePolicy:
    chain, form = model.chain, model.chain.form
    arrays = {
        "q": q.reshape(form.n_regimens, *chain.start.shape[1:], -1),
        "admission": chain.start[TARGET],
        "onward": chain.onward if remembers else chain.onward[:0],
        "regimen_after": form.regimens.after,
        **chain.sensors._asdict(),
    }
    if model.space.readings is None:
        return DiscreteHiddenStatePolicy(features_of(model.space), **arrays)
    return HiddenStatePolicy(**arrays)


def cautious_on_chain(model: HiddenModel, caution: float, planning: Planning) -> Bellman:
    """As if the state were known. Each action costs `caution` posterior standard deviations of its
    own value, from doubt about the move, the outcome and the reward."""
    chain, form, process = model.chain, model.chain.form, model.process
    n_live, rewards = int((~process.terminal).sum()), chain.rewards
    kernel = process.kernel[: n_live * form.n_actions]
    reward = (kernel @ process.entry_reward).reshape(n_live, -1) + process.action_reward[:n_live]
    reward[~model.by_row(model.supported)] = model.space.worst_reward
    reward += HABIT * (np.abs(reward).max() or 1) * (model.by_row(chain.habit[TARGET]) - 1)
    problem = Bellman(reward[None], kernel[:, :n_live] * planning.discount, planning)

    values = planning.discount * problem.optimal_q().max(axis=2).reshape(-1, *chain.start.shape[1:])
    ahead = np.tile(values[form.regimens.after[:-1]], (form.n_regimens, 1, 1))

    def mean(by_state_reached: np.ndarray) -> np.ndarray:
        return (chain.moves @ by_state_reached[..., None].astype(np.float32))[..., 0]

    def over_outcomes(going_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and its variance from doubt about the outcome."""
        worth = rewards.by_outcome[:, None, None] + np.zeros(chain.ends.shape)
        worth[:, 0] += going_on
        average = (chain.ends * worth).sum(axis=1)
        variance = (chain.ends * (worth - average[:, None]) ** 2).sum(axis=1)
        return average, variance * chain.ends_doubt

    if form.ends_on_arrival:
        ahead, unsure = over_outcomes(ahead)
        unsure, going = (chain.moves**2 @ unsure[..., None])[..., 0], np.ones(1)
    else:
        unsure, going = over_outcomes(mean(ahead))[1], chain.ends[:, 0]
    spread = np.maximum(mean(ahead**2) - mean(ahead) ** 2, 0)
    unsure += going**2 * spread * chain.moves_doubt + rewards.doubt
    cost = caution * np.sqrt(model.by_row(unsure))
    return problem._replace(reward=problem.reward - cost)
