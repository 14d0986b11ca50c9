"""Choose a model of what is hidden, plan on it, and report what it found."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from pydantic import Field

from cfpt.core.options import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.data.sampling import stream
from cfpt.latent.base import PatientModel, logs_of
from cfpt.latent.choice import Model, Tried, chosen
from cfpt.latent.classes.events import MOST_CLASSES
from cfpt.latent.classes.model import LatentModel
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.method import describe
from cfpt.latent.method.describe import SITES
from cfpt.latent.method.planning import belief_policy, cautious_on_classes, state_only_policy
from cfpt.latent.method.tracking import tracking_policy
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.extras import Replayer
from cfpt.names import find
from cfpt.policies.tabular import frequencies
from cfpt.settings import Count, NonNegative

_ONE_STEP = "Each episode is one decision, so the policy is that of regression."
Logs = dict[int, Episodes]
Classes = Annotated[int, Field(ge=1, le=MOST_CLASSES, description=f"1 to {MOST_CLASSES}")]


class Latent(Method):
    """Plan on a model in which both hospitals treat the same hidden kinds of patient.

    Only the share of each class k differs between hospitals::

        P(episode | hospital) = sum over k of  share(hospital, k) * P(episode | k)

    With continuous readings, the state is hidden too. The model is fitted by EM, and its size is
    chosen on held-out episodes. The policy tracks each patient's hidden class by Bayes' rule. The
    method is ours, and builds on latent class analysis (Lazarsfeld and Henry 1968) and hidden
    Markov models (Baum et al. 1970).

    Args:
        max_classes: The most classes to try.
        factored: Whether to try a model with one small table for each feature.
        use_source: Whether to learn from the source too.
        restarts: How many times EM starts afresh.
        belief: Whether the policy tracks the patient. If not, it sees only the current state.
        caution: How strongly to avoid what the model is unsure of. 0 trusts the model fully.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    takes_readings: ClassVar[bool] = True

    max_classes: Classes = 4
    factored: bool = True  # Whether a factored model may compete with the plain table.
    use_source: bool = True
    restarts: Count = 3
    belief: bool = True
    caution: NonNegative = 0.5
    planning: Planning = Planning()

    def check(self, cohorts: Cohorts) -> None:
        logs_of(cohorts, self.use_source)

    def model(self, cohorts: Cohorts) -> tuple[Model, Tried]:
        """The chosen model, refitted on all episodes, and the candidates that were tried."""
        return chosen(cohorts, self.use_source, self.factored, self.max_classes, self.restarts)

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        logs = logs_of(cohorts, self.use_source)
        # One step cannot tell anything hidden from an effect of the action.
        is_one_step = all(log.lengths.max() == 1 for log in logs.values())
        own = self.model_copy(update={"max_classes": 1}) if is_one_step else self
        model, tried = own.model(cohorts)
        if is_one_step:
            fit = self._on_one_step(cohorts, logs, weights)
        elif isinstance(model, HiddenModel):
            fit = self._on_hidden_states(model, logs, cohorts)
        else:
            fit = self.on_classes(model, logs)
        # Folds share the source, so a model of the held-out episodes alone must leave it out.
        counterfactuals = Counterfactuals(model, own.model_copy(update={"use_source": False}))
        tables = fit.tables | {"candidates": describe.candidates(tried)}
        return replace(fit, tables=tables, extras=replace(fit.extras, model=counterfactuals))

    def _on_one_step(self, cohorts: Cohorts, logs: Logs, weights: Weights) -> Fit:
        """The model then only draws counterfactuals."""
        plain = find("Regression")(use_source=self.use_source).fit(cohorts, weights)
        info = plain.info | {"classes": 1, "factored": 0}
        fit = Fit(plain.policy, info, message=f"{_ONE_STEP} {plain.message}")
        return _with_classes(fit, logs, np.ones((2, 1)), np.ones((sum(map(len, logs.values())), 1)))

    def on_classes(self, model: LatentModel, logs: Logs) -> Fit:
        shares = model.mixture.shares
        habit = frequencies(model.counts.pair_counts(model.space))
        problem = cautious_on_classes(model.kernel, habit, self.caution, self.planning)
        policy = (
            belief_policy(problem, model.kernel, model.admissions)
            if self.belief and shares.shape[1] > 1
            else state_only_policy(problem, model.admissions)
        )
        info = {"classes": shares.shape[1], "factored": int(model.chosen.factored)}
        fit = Fit(policy, dict(info), message=describe.class_message(model, list(logs)))
        return _with_classes(fit, logs, shares, model.mixture.explain(model.events)[0])

    def _on_hidden_states(self, model: HiddenModel, logs: Logs, cohorts: Cohorts) -> Fit:
        rng = stream(cohorts.seed, "latent trial")
        policy = tracking_policy(model, self.caution, self.planning, self.belief, rng)
        chain = model.fits[0]
        fit = Fit(
            policy,
            {
                "classes": chain.n_classes,
                "factored": int(chain.form.name == "levels"),
                "hidden_states": chain.form.n_states,
            },
            tables={"hidden_states": describe.hidden_states(model, policy.q, cohorts.aim)},
            message=describe.hidden_message(model, list(logs)),
        )
        if chain.form.name == "profiles":
            return fit
        return _with_classes(fit, logs, chain.start.sum(axis=2, dtype=float), chain.classes)


@dataclass(frozen=True, eq=False)
class Counterfactuals:
    model: PatientModel
    method: Latent

    def replayer(self, held_out: Cohorts | None) -> Replayer:
        return (self.method.model(held_out)[0] if held_out else self.model).replay


def _with_classes(
    fit: Fit,
    logs: Logs,
    shares: Float[np.ndarray, "hospitals classes"],
    posterior: Float[np.ndarray, "episodes classes"],
) -> Fit:
    parts = np.split(posterior, np.cumsum([len(log) for log in logs.values()])[:-1])
    posteriors = {SITES[site]: part for site, part in zip(logs, parts, strict=True)}
    info = {f"{SITES[s]}_class_{k}": share for s in logs for k, share in enumerate(shares[s])}
    patients = pd.concat([_patients(SITES[s], logs[s], posteriors[SITES[s]]) for s in logs])
    tables = fit.tables | {"classes": patients}
    extras = replace(fit.extras, posteriors=posteriors)
    return replace(fit, info=fit.info | info, tables=tables, extras=extras)


def _patients(site: str, log: Episodes, posterior: np.ndarray) -> pd.DataFrame:
    classes = {f"class_{k}": column.round(6) for k, column in enumerate(posterior.T)}
    return pd.DataFrame({"hospital": site, "episode": log.ids or range(len(log)), **classes})
