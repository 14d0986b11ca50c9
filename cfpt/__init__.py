"""Move a treatment policy between hospitals from logs alone.

Research software, not for treating patients. The public API is the names below and those of
`cfpt.methods` and `cfpt.core`, which docs/api.md lists. Each loads on first use, since JAX takes
seconds to import and `cfpt --help` does not need it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cfpt.names import PUBLIC, find

if TYPE_CHECKING:
    from cfpt import core as core
    from cfpt import methods as methods
    from cfpt.api import compare as compare
    from cfpt.api import fit as fit
    from cfpt.clinic.env.logs import Logs as Logs
    from cfpt.data import Cohorts as Cohorts
    from cfpt.data import Episodes as Episodes
    from cfpt.data import Space as Space
    from cfpt.envs.base import Environment as Environment
    from cfpt.envs.benchmark import BenchmarkTask as BenchmarkTask
    from cfpt.envs.benchmark import benchmark_tasks as benchmark_tasks
    from cfpt.envs.epicare import EpiCare as EpiCare
    from cfpt.envs.garnet import Garnet as Garnet
    from cfpt.envs.gymnasium import Gymnasium as Gymnasium
    from cfpt.envs.icu_sepsis import IcuSepsis as IcuSepsis
    from cfpt.envs.sepsis import Sepsis as Sepsis
    from cfpt.envs.synthetic import Synthetic as Synthetic
    from cfpt.envs.tabular import Tabular as Tabular
    from cfpt.envs.task import Task as Task
    from cfpt.errors import InputError as InputError
    from cfpt.evaluation.options import Evaluation as Evaluation
    from cfpt.methods.base import Fit as Fit
    from cfpt.methods.base import Method as Method
    from cfpt.methods.base import Weights as Weights
    from cfpt.pipeline import Result as Result
    from cfpt.policies.patient import OutsideDataWarning as OutsideDataWarning
    from cfpt.policies.saved import SavedPolicy as SavedPolicy
    from cfpt.policies.saved import load_policy as load_policy
    from cfpt.policies.tabular import TabularPolicy as TabularPolicy

__all__ = list(PUBLIC)


def __getattr__(name: str) -> Any:
    if name in ("core", "methods"):
        return import_module(f"cfpt.{name}")
    if name not in PUBLIC:
        raise AttributeError(f"module 'cfpt' has no attribute {name!r}")
    return find(name)


def __dir__() -> list[str]:
    return [*__all__, "core", "methods"]
