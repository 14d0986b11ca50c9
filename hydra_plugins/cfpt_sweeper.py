"""Registers cfpt's sweeper. Every Hydra program imports this file, so it loads nothing heavy."""

from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class BatchingSweeper(Sweeper):
    """Hands the whole sweep to cfpt, which batches points instead of launching them one by one."""

    def __init__(self, params: dict[str, str] | None = None) -> None:
        self.params = params or {}

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.config = config
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context=hydra_context, task_function=task_function, config=config
        )

    def sweep(self, arguments: list[str]) -> Any:
        from cfpt.runs.coordinator import run

        given = {argument.partition("=")[0] for argument in arguments}
        configured = [f"{key}={value}" for key, value in self.params.items() if key not in given]
        run([*configured, *arguments], self.config, self.launcher)


ConfigStore.instance().store(
    group="hydra/sweeper",
    name="cfpt",
    node={"_target_": f"{__name__}.BatchingSweeper", "params": None},
    provider="cfpt",
)
