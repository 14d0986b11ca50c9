"""Rank policies by counterfactuals under a latent-class model of episodes they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtrit

from cfpt.data import Cohorts
from cfpt.methods.base import Weights
from cfpt.methods.imitation import BehaviorCloning
from cfpt.models.base import TARGET
from cfpt.models.classes.model import LatentModel
from cfpt.policies.base import Policy
from cfpt.randomness import stream

_RISK = 0.05  # Of wrongly saying that some candidate beats current practice.
_FINALISTS = 6
_ROLLOUTS, _ROLLOUTS_PER_RESAMPLE = 10_000, 4_000

Gains = Float[np.ndarray, " policies"]


@dataclass(frozen=True, eq=False)
class Trial:
    """Policies, and a judge fitted on `held`, which none of them saw."""

    judge: LatentModel
    held: Cohorts
    policies: list[Policy]

    def gains(self, which: Sequence[int], guess: bool, resample: int | None = None) -> Gains:
        """Mean counterfactual return, less that of the logged care continued past any cut.

        An action that the judge has no data for ends in the worst reward or, with `guess`, is
        swapped for a random one that it knows in that state.
        """
        target, judge = self.held.target, self.judge
        rng = stream(self.held.seed, f"judge {resample}")
        rollouts = _ROLLOUTS if resample is None else _ROLLOUTS_PER_RESAMPLE
        chosen = np.repeat(np.arange(len(target)), -(-rollouts // len(target)))
        if resample is not None:
            judge = replace(judge, weight=rng.standard_exponential(len(judge.weight)))
        clone = BehaviorCloning().fit(self.held, Weights()).policy
        practice = judge.replay(target, chosen, clone, rng, follow_log=True, guess=True).returns
        returns = [
            judge.replay(target, chosen, self.policies[i], rng, guess=guess).returns for i in which
        ]
        patients = judge.weight[judge.events.hospital == TARGET][chosen]
        return np.average(returns - practice, axis=1, weights=patients)


def ranking(names: list[str], trials: Sequence[Trial], resamples: int) -> pd.DataFrame:
    """Best first. Refitting the judges under bootstrap weights gives each finalist its error.

    `bound` assumes the worst wherever the judge has no data; above 0, it shows a gain, and the
    highest such bound wins. If there is none, the guessed gain less its margin decides.
    """

    def gains(which: Sequence[int], guess: bool, resample: int | None = None) -> Gains:
        return np.mean([trial.gains(which, guess, resample) for trial in trials], axis=0)

    table = pd.DataFrame({"candidate": names, "gain": gains(range(len(names)), guess=True)})
    finalists = list(table["gain"].nlargest(_FINALISTS).index)
    error = np.std(
        [gains(finalists, True, resample) for resample in range(resamples)], axis=0, ddof=1
    )
    # The risk is shared among all candidates, since the best of many is partly luck.
    margin = stdtrit(resamples - 1, 1 - _RISK / len(names)) * error
    table.loc[finalists, "standard_error"] = error
    table.loc[finalists, "hopeful_bound"] = table.loc[finalists, "gain"] - margin
    table.loc[finalists, "bound"] = gains(finalists, guess=False) - margin
    shown = table["bound"].where(table["bound"] > 0)
    order = table.assign(shown=shown).sort_values(
        ["shown", "hopeful_bound", "gain"], ascending=False
    )
    return table.loc[order.index]
