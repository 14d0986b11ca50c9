"""The model that explains a pair of logs best. `latent` plans on it, and the judge scores on it."""

from cfpt.data import Cohorts
from cfpt.models.base import PatientModel
from cfpt.models.classes.fitting import fit_classes


def best_model(
    cohorts: Cohorts,
    use_source: bool = True,
    factored: bool = True,
    max_classes: int = 4,
    restarts: int = 3,
) -> PatientModel:
    """Fitted once for these cohorts and settings, whoever asks."""
    return cohorts.derive(fit_classes, use_source, factored, max_classes, restarts)[0]
