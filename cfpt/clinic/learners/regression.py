"""The action of highest fitted value, from the readings, the step and the history."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, PlainSerializer

from cfpt.clinic.borrowing.posterior import Posterior
from cfpt.clinic.learners.borrower import Borrower
from cfpt.clinic.policies.regression import RegressionPolicy
from cfpt.clinic.regressors.fitted_q import estimator_from, fitted_q
from cfpt.clinic.regressors.record import target_record
from cfpt.data import Cohorts
from cfpt.methods.base import Fit, Weights
from cfpt.settings import Hashable


def _checked(given: Any) -> Any:
    if not isinstance(given, str) or given not in ("auto", "ridge", "trees"):
        estimator_from(given)
    return Hashable(given) if isinstance(given, Mapping) else given


class Regression(Borrower):
    """Fitted Q-iteration: take the action with the highest predicted outcome.

    It regresses on the patient's readings, step and history h::

        Q(h, a)  <-  reward + max over a' of Q(h', a')

    With sources, the actions' effects get a robust meta-analytic predictive prior, and the sources'
    own fit is one of its terms. Sources: Ernst, Geurts and Wehenkel (2005); Schmidli et al. (2014).

    Args:
        regressor: ``"ridge"``, ``"trees"``, or ``"auto"`` to choose between them on held-out
            patients. A scikit-learn regressor or its dotted name works too.
        use_source: Whether to learn from the source too.
    """

    regressor: Annotated[Any, AfterValidator(_checked), PlainSerializer(lambda x: x)] = "auto"

    @property
    def flexible(self) -> Any:
        return self.regressor

    def alone(self, cohorts: Cohorts, weights: Weights) -> Fit:
        own = cohorts.derive(target_record).derive(fitted_q, self.regressor)
        policy = RegressionPolicy(cohorts.space, (own.part,))
        message = f"The target's values are fitted by {own.name}."
        return Fit(policy, {"regressor": own.name}, message=message)

    def following(self, posterior: Posterior, cohorts: Cohorts, weights: Weights) -> Fit:
        name = posterior.own.fitted.name if posterior.own else posterior.lent.regressor
        return Fit(posterior.policy, {"regressor": name})
