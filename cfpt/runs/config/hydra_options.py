"""Hydra's own settings: each works as Hydra documents it, or is refused here before any work."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import configure_log, run_job
from hydra.experimental.callback import Callback
from hydra.types import HydraContext, RunMode
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf

from cfpt.errors import InputError
from cfpt.runs.config.variables import escaped, reference, without_variables

# A command applies these once, so its points must agree on them.
_COMMAND_WIDE = (
    *("sweeper", "callbacks", "job_logging", "hydra_logging", "verbose", "output_subdir"),
    *("job.chdir", "job.env_set"),
)


def as_written(config: DictConfig, key: str) -> Any:
    """A value under `hydra`, with its interpolations unresolved."""
    node: Any = OmegaConf.to_container(config.hydra)
    for name in key.split("."):
        node = node.get(name) if isinstance(node, dict) else None
    return node


def check(config: DictConfig, first: DictConfig, is_sweep: bool) -> None:
    """`first` is the config of the command's first point."""
    for key in _COMMAND_WIDE if config is not first else ():
        if as_written(config, key) != as_written(first, key):
            raise InputError(
                f"hydra.{key} differs between the swept configs, and a command has only one. "
                "Run them as separate commands."
            )
    for key in ("nodes", "tasks_per_node"):
        if as_written(config, f"launcher.{key}") not in (None, 1):
            raise InputError(f"hydra.launcher.{key} must be 1. Set workers=N for more tasks.")
    if is_sweep:
        _check_sweep(config)


def _check_sweep(config: DictConfig) -> None:
    sweeper = str(as_written(config, "sweeper._target_")).rpartition(".")[2]
    if sweeper != "BasicSweeper":
        name = config.hydra.runtime.choices.get("hydra/sweeper") or sweeper
        raise InputError(
            f"hydra/sweeper={name} is not supported: cfpt plans a whole sweep before it fits. "
            "Sweep a grid with key=a,b or key=range(...)."
        )
    if as_written(config, "sweeper.max_batch_size") is not None:
        raise InputError("hydra.sweeper.max_batch_size is not supported. Limit workers=N instead.")
    is_given = any("hydra.sweep.subdir" in line for line in as_written(config, "overrides.hydra"))
    is_stock = as_written(config, "sweep.subdir") == "${hydra.job.num}" and not is_given
    if as_written(config, "sweep.subdir") != "." and not is_stock:
        raise InputError(
            "hydra.sweep.subdir is not supported: a sweep's points share one directory. For one "
            "each, put the swept keys in hydra.sweep.dir, as in 'runs/${seed}'."
        )
    for name, settings in config.hydra.callbacks.items():
        try:
            kind = get_class(settings["_target_"])
        except (ImportError, ValueError) as error:
            raise InputError(f"hydra.callbacks.{name}: {str(error).splitlines()[0]}") from None
        for hook in ("on_job_start", "on_job_end"):
            if getattr(kind, hook, None) not in (None, getattr(Callback, hook)):
                raise InputError(
                    f"hydra.callbacks.{name} has {hook}, which is not supported with -m: points "
                    "are fitted in batches, not as jobs. Use on_multirun_start and on_multirun_end."
                )


def as_job(config: DictConfig, directory: Path, task: Callable[[], None]) -> None:
    """Run `task` as Hydra runs a job: its logging, variables, directory and job callbacks."""
    config = placed(config, directory)
    callbacks, errors = Callbacks(config), []
    is_run = config.hydra.mode is RunMode.RUN

    def job(_: DictConfig) -> None:
        try:
            task()
        except Exception as error:  # Asked for it later, Hydra would print a line of its own.
            errors.append(error)
            raise

    name = config.hydra.job.config_name
    if is_run:
        callbacks.on_run_start(config=config, config_name=name)
    context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)
    returned = run_job(job, config, "hydra.run.dir", None, context)
    if is_run:
        callbacks.on_run_end(config=config, config_name=name, job_return=returned)
    if errors:
        raise errors[0]


def as_command(config: DictConfig, is_sweep: bool, task: Callable[[], None]) -> None:
    """Run `task` between Hydra's callbacks for a whole sweep."""
    configure_log(config.hydra.hydra_logging, config.hydra.verbose)
    callbacks, name = Callbacks(config if is_sweep else None), config.hydra.job.config_name
    callbacks.on_multirun_start(config=config, config_name=name)
    task()
    callbacks.on_multirun_end(config=config, config_name=name)


def placed(config: DictConfig, directory: Path) -> DictConfig:
    """A copy in which Hydra's directories are the run's own, and which Hydra may write out: its
    variables are set by now, so it only refers to them."""
    config = copy.deepcopy(config)
    OmegaConf.set_readonly(config.hydra, False)
    config.hydra.mode = config.hydra.mode or RunMode.RUN
    config.hydra.run.dir = config.hydra.sweep.dir = escaped(str(directory.absolute()))
    config.hydra.sweep.subdir = "."
    config.hydra.job.env_set = {name: reference(name) for name in config.hydra.job.env_set}
    config.hydra.overrides.hydra = without_variables(as_written(config, "overrides.hydra"))
    return config
