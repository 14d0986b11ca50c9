"""The step after scoring: the doubly robust value, the checks, the verdict and the findings."""

from typing import Any

import numpy as np

from cfpt.clinic.borrowing.sources import sources_of
from cfpt.clinic.doubly_robust.held_out import fixed
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.findings.doubts import doubt_notes, doubts
from cfpt.clinic.findings.expected_gain import borrowing, borrowing_columns
from cfpt.clinic.findings.gathering import findings
from cfpt.clinic.findings.source_effect import source_effect, transfer_columns
from cfpt.clinic.judge.candidates import Candidate
from cfpt.data import Cohorts
from cfpt.data.episodes import PerStep
from cfpt.evaluation.scoring import Scoring


def judged(scoring: Scoring, in_full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """All of the result's scores, and its report."""
    own, estimates, choice = scoring.learner, scoring.estimates, scoring.fit.extras.choice
    candidate = (
        choice.candidate
        if choice
        else Candidate(own.method, own.weights, own.cohorts, fits=own.fits)
    )
    judgement = choice.judgement if choice else candidate.judgement()
    doubted = doubts(scoring.estimators, estimates, own.cohorts, judgement)
    lent = borrowing(candidate, judgement)
    transfer = None if scoring.task.unseen or scoring.keeps_practice else source_effect(candidate)
    # Scripts can read the same columns whichever method `select` saved.
    may_borrow = lent or (choice and sources_of(own.cohorts))
    scores = {
        **scoring.known,
        **judgement.columns(),
        **transfer_columns(transfer),
        **(borrowing_columns(lent) if may_borrow else {}),
        **estimates,
        "note": "; ".join(filter(None, [estimates["note"], *doubt_notes(doubted)])),
    }
    found = findings(candidate, judgement, doubted, transfer, lent, bool(choice), in_full)
    return scores, found.as_dict()


def scores_on_the_unseen(scoring: Scoring, unseen: Cohorts) -> dict[str, float]:
    names = "unseen_gain", "unseen_low", "unseen_high"
    held_out = fixed([unseen.derive(target_nuisances)], scoring.policy)
    # Also where practice is kept, or its zeros would crowd out the scores in a mean.
    if not held_out.basis:
        return dict.fromkeys(names, np.nan)
    if scoring.keeps_practice:
        return dict.fromkeys(names, 0.0)
    return dict(zip(names, held_out.gain(held_out.basis).interval(), strict=True))


def chances_of_taken(cohorts: Cohorts) -> PerStep:
    """The clinicians' chance of each logged action, where there are no states to count in."""
    return cohorts.derive(target_nuisances).propensity.of_taken
