"""The share of patients free of the event over time, under practice and under the policy."""

from typing import Any

import numpy as np

from cfpt.judge.held_out import Basis, HeldOut

_POINTS = 200


def survival_curves(held_out: HeldOut, basis: Basis | None) -> dict[str, Any] | None:
    """Kaplan and Meier's estimate as a weighted share of events (Satten and Datta 2001). The
    policy's is drawn only where enough patients followed it."""
    log, nuisances = held_out.log, held_out.nuisances[0]
    if (spells := log.follow_up) is None:
        return None
    last = spells.stop[spells.step.searchsorted(log.last_steps, "right") - 1]
    times = np.linspace(0, spells.until, _POINTS)

    def curve(share: float, patients: np.ndarray) -> np.ndarray:
        weight = nuisances.weights(held_out.advice, share)[log.last_steps] * patients
        events = np.bincount(times.searchsorted(last), weight * spells.event, _POINTS + 1)
        return 1 - events[:_POINTS].cumsum() / (weight.sum() or 1)

    policy = curve(1, held_out.covered) if basis == "weights" else None
    return {"times": times, "practice": curve(0, np.ones(len(log))), "policy": policy}
