"""The share of patients free of the event over time, under practice and under the policy."""

import numpy as np

from cfpt.clinic.doubly_robust.held_out import Basis, HeldOut
from cfpt.clinic.findings.schema import SurvivalCurves

_POINTS = 200


def survival_curves(held_out: HeldOut, basis: Basis | None) -> SurvivalCurves | None:
    """Kaplan and Meier's estimate as a weighted share of events (Satten and Datta 2001). The
    policy's is drawn only where enough patients followed it."""
    nuisances, spells = held_out.nuisances[0], held_out.follow_up
    if not spells.aim.is_timed:
        return None
    times, early = np.linspace(0, spells.aim.until, _POINTS), spells.early
    when = np.append(np.where(spells.event, spells.free_until, np.inf), early.event_time)

    def curve(share: float, patients: np.ndarray) -> np.ndarray:
        weights = nuisances.weights(held_out.advice, share)
        weight = nuisances.at_ends(weights) * patients
        weight = np.append(early.rest * weight / (weight.sum() or 1), early.share)
        return 1 - np.bincount(times.searchsorted(when), weight, _POINTS + 1)[:_POINTS].cumsum()

    policy = curve(1, held_out.covered) if basis == "weights" else None
    return SurvivalCurves(
        times=times,
        practice=curve(0, np.ones(len(spells.end))),
        policy=policy,
        is_wanted=spells.aim.sign < 0,
    )
