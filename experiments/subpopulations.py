"""Observed against counterfactual outcomes, for each hidden group of patients."""

from cfpt.runs.experiments.outcomes import by_group as draw

__all__ = ["draw"]
