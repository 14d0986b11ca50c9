"""The methods paragraph, and the protocol of the target trial (Hernan and Robins 2016)."""

import pandas as pd

from cfpt.clinic.findings.schema import Design, Findings
from cfpt.runs.pages.document import Document

_LEARNERS = {
    "constant": "the single action of highest estimated value. Its estimate was shrunk for having "
    "been chosen (Efron 2011)",
    "rule": "a decision list (Zhang et al. 2015), learned from doubly robust scores (Athey and "
    "Wager 2021) or by imitation",
    "regression": "learned by fitted Q-iteration (Ernst, Geurts and Wehenkel 2005)",
    "latent": "planned on a fitted model of hidden states",
    "cfpt": "learned by counterfactually guided policy transfer (Killian, Ghassemi and Joshi 2022)",
    "bc_greedy": "the clinicians' usual action in each state",
    "saved": "given in advance",
}
_MOST_LISTED = 30


def draw(design: Design, report: Findings, page: Document) -> None:
    page.note(" ".join(_paragraph(design, report.method, report)), "Methods", in_terminal=False)
    table = pd.DataFrame(_protocol(design, report), columns=["Item", "In this analysis"])
    caption = "Set out as the protocol of a target trial (Hernan and Robins 2016)."
    page.table("protocol", table, "", caption, in_terminal=False)


def _paragraph(design: Design, method: str, report: Findings) -> list[str]:
    is_single, is_split = design.longest == 1, design.scored < design.episodes
    estimator = (
        "augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)"
        if is_single
        else "the sequential doubly robust score (Jiang and Li 2016; Diaz et al. 2023)"
    )
    if design.basis == "model":
        estimator = (
            "a doubly robust score with occupancy weights (Kallus and Uehara 2020), which rests on "
            "a model of one step at a time"
        )
    chances = "estimated by a cross-validated stack of forecasts (van der Laan et al. 2007)"
    chances = "taken from the log" if design.logged_propensity else chances
    learner = _LEARNERS.get(method, f"that of the method {method}")
    sentences = [
        (True, f"The policy was {learner}."),
        (True, f"Its gain over current practice was estimated by {estimator}."),
        (
            not design.hidden_states,
            f"The chances of treatment were {chances}, and outcomes by cross-fitted ridge "
            "regression.",
        ),
        (
            design.hidden_states,
            "Hidden states were imputed (Rubin 1987) from a fitted model, which also gave the "
            "values and the weights.",
        ),
        (
            is_split,
            f"{design.scored:,} patients were scored, each by a policy learned from earlier "
            "blocks of patients (Luedtke and van der Laan 2016). The interval also spans the saved "
            "policy's estimate on all patients.",
        ),
        (True, "Where several policies were compared, they shared the risk of a false claim."),
        (
            design.censored,
            "Loss to follow-up was allowed for by a doubly robust transformation (Rubin and van "
            "der Laan 2007), with a hazard of loss that was free to vary with time and action."
            if design.outcome
            else "Censoring was weighted for (Robins and Rotnitzky 1992).",
        ),
        (
            design.early,
            f"{design.early:,} patients left before their first action was settled, and "
            "count alike under every policy (a landmark; Anderson, Cain and Gelber 1983).",
        ),
        (design.clusters, "Folds and errors kept clusters whole (Liang and Zeger 1986)."),
        (
            report.adoption,
            "Partial adoption follows the advice at a random share of decisions (after Kennedy "
            "2019).",
        ),
        (
            report.verdict == "gain" and not design.randomised,
            "Sensitivity to an unrecorded factor uses the model of Tan (2006).",
        ),
    ]
    return [sentence for applies, sentence in sentences if applies]


def _protocol(design: Design, report: Findings) -> list[tuple[str, str]]:
    clusters = f", in {design.clusters:,} clusters" if design.clusters else ""
    decisions = "one decision" if design.longest == 1 else f"up to {design.longest} decisions"
    columns = ", ".join(design.columns[:_MOST_LISTED])
    columns += f" and {len(design.columns) - _MOST_LISTED} more" * (
        len(design.columns) > _MOST_LISTED
    )
    outcome = "The mean of each patient's summed rewards."
    if follow_up := design.follow_up:
        measure = "mean time" if follow_up.pays_time else "share"
        outcome = f"The {measure} free of the event by time {follow_up.until:g}."
    if design.outcome:
        better = "Lower" if design.lower_is_better else "Higher"
        outcome = f"The {design.outcome}. {better} is better."
    assumptions = {
        "The record holds what drove treatment.": not design.randomised,
        "The advised action had some chance of being given.": True,
        "Being lost depends only on what was recorded before.": design.censored,
        "The step-by-step model holds all that matters of the past.": design.basis == "model",
        f"{'Clusters' if clusters else 'Patients'} are independent, and like those to come.": True,
    }
    actions = ", ".join(report.overlap.actions[:_MOST_LISTED])
    return [
        ("Who", f"All {design.episodes:,} episodes of the target's log{clusters}."),
        ("Strategies", f"The policy against current practice, at {decisions}, among: {actions}."),
        (
            "Assignment",
            f"{'Randomised' if design.randomised else 'As observed'}. Adjusted for {columns}.",
        ),
        ("Follow-up", f"From the first logged decision. {design.censored:,} were lost."),
        ("Outcome", outcome),
        ("Contrast", "The difference in that outcome if every patient followed the policy."),
        ("Assumptions", " ".join(text for text, applies in assumptions.items() if applies)),
    ]
