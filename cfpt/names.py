"""Where the code behind each name lives. Nothing is imported until a run asks for it.

This table is the experiment framework's only way to `latent` and `clinic`.
"""

from importlib import import_module
from typing import Any

# The names of `cfpt` itself.
PUBLIC = {
    "BenchmarkTask": "envs.benchmark",
    "Cohorts": "data",
    "Environment": "envs.base",
    "EpiCare": "envs.epicare",
    "Episodes": "data",
    "Evaluation": "evaluation.options",
    "Fit": "methods.base",
    "Garnet": "envs.garnet",
    "Gymnasium": "envs.gymnasium",
    "IcuSepsis": "envs.icu_sepsis",
    "InputError": "errors",
    "Logs": "clinic.env.logs",
    "Method": "methods.base",
    "OutsideDataWarning": "policies.patient",
    "Result": "pipeline",
    "SavedPolicy": "policies.saved",
    "Sepsis": "envs.sepsis",
    "Space": "data",
    "Synthetic": "envs.synthetic",
    "Tabular": "envs.tabular",
    "TabularPolicy": "policies.tabular",
    "Task": "envs.task",
    "Weights": "methods.base",
    "benchmark_tasks": "envs.benchmark",
    "compare": "api",
    "fit": "api",
    "load_policy": "policies.saved",
}
# Those of `cfpt.methods`.
METHOD_CLASSES = {
    "Adaptive": "methods.adaptive.method",
    "BCQ": "methods.cautious",
    "BehaviorCloning": "methods.imitation",
    "CFPT": "methods.paper",
    "CQL": "methods.cautious",
    "Constant": "clinic.learners.constant",
    "DARA": "methods.off_dynamics",
    "Filtered": "methods.off_dynamics",
    "Latent": "latent.method.fitting",
    "Pessimistic": "methods.cautious",
    "PolicyIteration": "methods.planners",
    "Random": "methods.imitation",
    "ReducedCFPT": "methods.paper",
    "RegPI": "methods.paper",
    "Regression": "clinic.learners.regression",
    "Rule": "clinic.learners.rule",
    "SPIBB": "methods.cautious",
    "Saved": "clinic.learners.saved",
    "Select": "clinic.selection.select",
    "Weighted": "methods.off_dynamics",
}
# Those of `cfpt.core`.
CORE = {
    "Curve": "core.cfpi",
    "Plan": "core.planning",
    "Preferences": "core.planning",
    "Problem": "core.problems",
    "Rollouts": "core.functions",
    "actions_of": "core.problems",
    "blend": "core.planning",
    "cf_pi": "core.functions",
    "gumbel_max": "core.couplings",
    "independent": "core.couplings",
    "key_of": "core.problems",
    "policy_values": "core.functions",
    "problem_of": "core.problems",
    "reg_pi": "core.functions",
    "roll_out": "core.functions",
    "stack": "core.problems",
}
# What a policy file may hold, besides a table.
_POLICY_CLASSES = {
    "BeliefPolicy": "latent.policies.belief",
    "CurrentPractice": "policies.practice",
    "DiscreteHiddenStatePolicy": "latent.policies.hidden",
    "HiddenStatePolicy": "latent.policies.hidden",
    "RegressionPolicy": "clinic.policies.regression",
    "RulePolicy": "clinic.policies.rules",
}
_CLINICAL_STEPS = {
    # Before a fit, if the logs have unused columns, raw readings, a trial's design or losses.
    "without_confounded_sites": "clinic.doubly_robust.sound_sources",
    "check_design": "clinic.judge.judgement",
    "weights_for_loss": "clinic.regressors.record",
    # After scoring.
    "parts_to_judge": "clinic.judge.candidates",
    "judged": "clinic.judging",
    "scores_on_the_unseen": "clinic.judging",
    "chances_of_taken": "clinic.judging",
    # For rules and bans, which only a user's own columns have.
    "rule_table": "clinic.policies.guideline",
    "carried_over": "clinic.policies.bans",
    # For the command line and its pages.
    "check_logs": "clinic.env.logs",
    "write_example": "clinic.env.example",
    "over_sites": "clinic.env.sites",
    "draw_verdict": "clinic.report.verdict",
    "draw_verdicts": "clinic.report.verdict",
    "notebook_page": "clinic.report.sections",
}
_ESTIMATORS = {"posterior_value": "evaluation.posterior"}
HOMES = PUBLIC | METHOD_CLASSES | CORE | _ESTIMATORS | _POLICY_CLASSES | _CLINICAL_STEPS
_CLINICAL_FIGURES = ("sites", "small_targets")


def find(name: str) -> Any:
    return getattr(import_module(f"cfpt.{HOMES[name]}"), name)


def figure_path(name: str) -> str:
    """The module that draws a part. A dotted name is the user's own."""
    folder = "clinic.report" if name in _CLINICAL_FIGURES else "runs.experiments"
    return name if "." in name else f"cfpt.{folder}.{name}"


def current_path(target: str) -> str:
    """A `_target_` by its public name, where a stored run has the path of a file that moved."""
    name = target.rpartition(".")[2]
    if not target.startswith("cfpt."):
        return target
    if name in METHOD_CLASSES:
        return f"cfpt.methods.{name}"
    return "cfpt.Logs" if name == "Logs" else target
