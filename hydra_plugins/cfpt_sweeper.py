"""Registers cfpt's sweeper. Every Hydra program imports this file, so it loads nothing heavy."""

from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf


class BatchingSweeper(Sweeper):
    """Hands the whole sweep to cfpt, which batches points instead of launching them one by one.

    The `cfpt` command reads `params` and skips this class, which serves other Hydra programs.
    """

    def __init__(self, params: dict[str, str] | None = None) -> None:
        self.params = params or {}

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.config = config

    def sweep(self, arguments: list[str]) -> Any:
        from cfpt.runs.coordinator import run

        own = OmegaConf.to_container(self.config.hydra.overrides.hydra)
        run([*map(str, own or ()), *arguments], self.config.hydra.job.config_name, is_sweep=True)


ConfigStore.instance().store(
    group="hydra/sweeper",
    name="cfpt",
    node={"_target_": f"{__name__}.BatchingSweeper", "params": None},
    provider="cfpt",
)
