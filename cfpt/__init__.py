"""Move a treatment policy between hospitals from logs alone.

Research software, not for treating patients. The public API is the names below and those in
`cfpt.methods.__all__`; docs/python.md describes them.
"""

from cfpt.api import compare, fit
from cfpt.data import Cohorts, Episodes, Space
from cfpt.envs.base import Environment
from cfpt.envs.icu_sepsis import IcuSepsis
from cfpt.envs.logs import Logs
from cfpt.envs.sepsis import Sepsis
from cfpt.envs.synthetic import Synthetic
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Method, Weights
from cfpt.pipeline import Evaluation, Result
from cfpt.policies.saved import SavedPolicy, load_policy
from cfpt.policies.tabular import TabularPolicy

__all__ = [
    "Cohorts",
    "Environment",
    "Episodes",
    "Evaluation",
    "Fit",
    "IcuSepsis",
    "InputError",
    "Logs",
    "Method",
    "Result",
    "SavedPolicy",
    "Sepsis",
    "Space",
    "Synthetic",
    "TabularPolicy",
    "Task",
    "Weights",
    "compare",
    "fit",
    "load_policy",
]
