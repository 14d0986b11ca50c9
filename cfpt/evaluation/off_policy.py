"""A policy's value estimated from the target log alone."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from cfpt.data import UNKNOWN, Cohorts, Episodes
from cfpt.data.episodes import PerStep
from cfpt.data.sampling import stream
from cfpt.data.splits import Fold
from cfpt.errors import InputError
from cfpt.evaluation import importance
from cfpt.evaluation.counterfactuals import replay_episodes
from cfpt.evaluation.estimators import USUAL, Estimator, own_estimator
from cfpt.evaluation.fitted_q import fqe, step_values
from cfpt.methods.base import Fit
from cfpt.methods.losses import made_good
from cfpt.names import find
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

# These only decide whether a run warns.
FEW_EPISODES = 30  # An effective sample size below this is a handful.
MUCH_UNSUPPORTED = 0.05


def counterfactuals_of(
    fit: Fit, cohorts: Cohorts, draws: int, observed: PerStep | None = None, held_out: bool = False
) -> Episodes | None:
    """`draws` counterfactuals of each target episode in turn, with w = 1 as in CF-PE."""
    if not draws:
        return None
    chosen = np.repeat(np.arange(len(cohorts.target)), draws)
    rng = stream(cohorts.seed, "cf-pe")
    if model := fit.extras.model:
        return model.replayer(cohorts if held_out else None)(
            cohorts.target, chosen, fit.policy, rng
        )
    if isinstance(fit.policy, TabularPolicy):
        if observed is not None:
            cohorts = cohorts.with_target(made_good(cohorts.target, observed))
        return replay_episodes(cohorts, chosen, fit.policy, rng)
    return None


def estimate_value(
    cohorts: Cohorts,
    folds: Sequence[Fold],
    policies: Sequence[Policy],
    rollouts: Sequence[Episodes | None],
    estimators: Sequence[Estimator],
    observed: PerStep | None = None,
) -> dict[str, float | str]:
    """Each estimate, pooled over folds; each has its policy and rollouts. None has an interval,
    since resampling episodes misses the errors of weights that die out and of a thin model.

    `observed` is each step's weight for loss. The estimates are in the user's units.
    """
    target, space = cohorts.target, cohorts.space
    chosen = np.empty(len(target.state))
    weight = np.ones(len(chosen)) if observed is None else observed
    values = np.empty((3, len(target.state)))
    for fold, policy in zip(folds, policies, strict=True):
        scored, steps = fold.scored.target, target.steps_of(fold.episodes)
        along = policy.along(scored)
        chosen[steps] = along[np.arange(len(steps)), scored.action]
        if "wdr" in estimators:
            # Where weights die out the model stands alone, and the training data's would flatter.
            own = fold.scored.space
            table = policy.by_state(scored, own, along)
            values[:, steps] = step_values(scored, own, table, along, weight[steps])
    log_weight = importance.log_weights(
        target, chosen * weight, importance.propensities(target, space)
    )
    ess = importance.effective_sample_size(target, log_weight)

    statistics = {
        "wis": importance.wis(target, log_weight),
        "pdwis": importance.per_decision_wis(target, log_weight),
    }
    scores: dict[str, float | str] = {"ess": ess}
    if "pdwis" in estimators or folds[0].scored is not cohorts:
        scores["mean_weight"] = importance.mean_weight(target, log_weight)
    notes = []
    if estimators and ess == 0:
        notes.append("no logged episode follows the policy, so there is no WIS")
    elif estimators and ess < FEW_EPISODES:
        notes.append("importance sampling rests on a handful of episodes: do not rely on it")
    if "wdr" in estimators:
        statistics["wdr"] = importance.weighted_doubly_robust(target, log_weight, *values)
    tabular = [policy for policy in policies if isinstance(policy, TabularPolicy)]
    if "fqe" in estimators and len(tabular) == len(folds):
        statistics["fqe"] = _pooled_fqe(target, folds, tabular, weight)
    elif "fqe" in estimators:
        notes.append("tabular FQE cannot score a policy with memory or raw readings")
    for name in (name for name in estimators if name not in USUAL):
        if len(tabular) == len(folds):
            statistics[name] = _pooled_function(name, folds, tabular)
        else:
            notes.append(f"{name} cannot score a policy with memory or raw readings")
    if present := [episodes for episodes in rollouts if episodes is not None]:
        # A patient who stayed also stands for those like them who were lost.
        stayed = np.multiply.reduceat(weight, target.bounds[:-1])
        returns = _mean_returns(folds, present, len(target))
        statistics["cfpe"] = float(stayed @ returns / stayed.sum()) if stayed.any() else np.nan
        ends = np.concatenate([episodes.next_state[episodes.last_steps] for episodes in present])
        scores["cfpe_unsupported"] = unsupported = float(np.mean(ends == UNKNOWN))
        if unsupported > MUCH_UNSUPPORTED:
            notes.append(
                "many rollouts reach an action with no data and count as the worst outcome, "
                "which lowers CF-PE and FQE"
            )
    early = target.followed(space).early
    for name in filter(statistics.__contains__, estimators):
        scores[name] = cohorts.aim.shown(early.overall(statistics[name]))
    return scores | {"note": "; ".join(notes)}


def _mean_returns(
    folds: Sequence[Fold], rollouts: Sequence[Episodes], n_episodes: int
) -> Float[np.ndarray, " episodes"]:
    returns = np.empty(n_episodes)
    for fold, episodes in zip(folds, rollouts, strict=True):
        returns[fold.episodes] = episodes.returns.reshape(len(fold.episodes), -1).mean(axis=1)
    return returns


def _pooled_fqe(
    target: Episodes, folds: Sequence[Fold], policies: Sequence[TabularPolicy], weight: PerStep
) -> float:
    values = [
        fqe(f.scored.target, f.scored.space, p.probabilities, weight[target.steps_of(f.episodes)])
        for f, p in zip(folds, policies, strict=True)
    ]
    return float(np.average(values, weights=[len(fold.episodes) for fold in folds]))


def _pooled_function(name: str, folds: Sequence[Fold], policies: Sequence[TabularPolicy]) -> float:
    estimate = find("posterior_value") if name == "posterior" else own_estimator(name)
    values = [estimate(policy, fold.scored) for fold, policy in zip(folds, policies, strict=True)]
    if any(value is None or np.ndim(value) or np.isinf(value) for value in values):
        raise InputError(f"The estimator {name} must return one number, or NaN if it has none.")
    return float(np.average(values, weights=[len(fold.episodes) for fold in folds]))
