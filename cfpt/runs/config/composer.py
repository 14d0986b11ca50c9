"""Resolve cells into plain dictionaries. Hydra composes once per non-numeric setting."""

import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cfpt.runs.config.overrides import Cell
from cfpt.runs.config.shell_words import is_input_path
from cfpt.runs.records import flatten

_ABSENT_FIELD = re.compile(r"(?:Could not override '|merging override )((?:env|baseline)\.[\w.]+)")


class Composer:
    def __init__(self, config_name: str = "config", is_sweep: bool = False) -> None:
        self.config_name, self.is_sweep = config_name, is_sweep
        self._composed: dict[tuple[str, ...], tuple[DictConfig, str]] = {}
        self._groups = set(GlobalHydra.instance().config_loader().list_groups(""))

    def varied(self, cell: Cell, values: Mapping[str, Any]) -> Cell:
        """The cell with an experiment's own values added."""
        groups = tuple(f"{key}={value}" for key, value in values.items() if key in self._groups)
        direct = {key: value for key, value in values.items() if key not in self._groups}
        return cell._replace(composed=cell.composed + groups, direct=cell.direct | direct)

    def absent_from_env(
        self, cell: Cell, values: Mapping[str, Any], described: Callable[[dict], dict]
    ) -> str | None:
        """An `env.` key among an experiment's values that the chosen environment lacks. `described`
        adds to a config the fields that its YAML leaves out."""
        keys = [key for key in values if key.startswith("env.")]
        groups = {key: value for key, value in values.items() if key in self._groups}
        known = flatten(described(self.resolve(self.varied(cell, groups)))) if keys else {}
        return next((key for key in keys if key not in known), None)

    def whole(self, cell: Cell) -> DictConfig:
        """With Hydra's own settings under `hydra`. Cells that differ only in numbers share it."""
        return self._compose(cell.composed)[0]

    def resolve(self, cell: Cell) -> dict[str, Any]:
        whole, text = self._compose(cell.composed)
        config = json.loads(text)
        for key, value in cell.direct.items():
            *parents, last = key.split(".")
            node = config
            for parent in parents:
                node = node.setdefault(parent, {})
            node[last] = value
        if "${" in text:
            self._become_current(cell)
            config = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
        return _anchored(config) if whole.hydra.job.chdir else config

    def directory(self, cell: Cell) -> tuple[str, str] | None:
        """The key that names this cell's directory, and its value, unless cfpt is to choose."""
        whole = self.whole(cell)
        for name in ("sweep", "run") if self.is_sweep else ("run",):
            written = OmegaConf.to_container(whole.hydra[name])["dir"]  # type: ignore[index,call-overload]
            if written != "${output_dir}":
                if "${" in written:
                    self._become_current(cell)
                path = str(whole.hydra[name].dir)
                return f"hydra.{name}.dir", os.path.abspath(path) if whole.hydra.job.chdir else path
        return None

    def _become_current(self, cell: Cell) -> None:
        """Make `${hydra:...}` give what it would in this cell's own job."""
        whole = self.whole(cell)
        numbers = {key: value for key, value in cell.direct.items() if key in cell.swept}
        for key, value in numbers.items():
            OmegaConf.update(whole, key, value)
        job, naming = whole.hydra.job, whole.hydra.job.config.override_dirname
        job.num, job.id = cell.number, str(cell.number)
        lines: Any = OmegaConf.to_container(whole.hydra.overrides.task)
        given = (line.partition("=") for line in lines)
        job.override_dirname = naming.item_sep.join(
            sorted(
                f"{name}{naming.kv_sep}{numbers.get(name.lstrip('+'), text)}"
                for name, _, text in given
                if name.lstrip("+~") not in naming.exclude_keys and "${" not in text
            )
        )
        place = "sweep" if self.is_sweep else "run"
        whole.hydra.runtime.output_dir = f"${{cfpt.absolute:${{hydra.{place}.dir}}}}"
        HydraConfig.instance().set_config(whole)
        OmegaConf.set_readonly(whole.hydra, False)

    def _with_new_keys(self, overrides: list[str]) -> DictConfig:
        """A field of a method or environment need not be in its YAML. Its class checks the key."""
        while True:
            try:
                return compose(self.config_name, overrides, return_hydra_config=True)
            except ConfigCompositionException as error:
                if not (found := _ABSENT_FIELD.search(str(error))):
                    raise
                added = [
                    f"++{each}" if each.startswith(f"{found[1]}=") else each for each in overrides
                ]
                if added == overrides:
                    raise
                overrides = added

    def _compose(self, overrides: tuple[str, ...]) -> tuple[DictConfig, str]:
        if overrides not in self._composed:
            whole = self._with_new_keys(list(overrides))
            config: Any = OmegaConf.to_container(whole)
            del config["hydra"]
            choice = whole.hydra.runtime.choices.get("baseline")
            if choice and isinstance(config.get("baseline"), dict):
                config["baseline"].setdefault("name", choice)
            self._composed[overrides] = whole, json.dumps(config)
        whole = self._composed[overrides][0]
        if self.is_sweep and whole.hydra.mode is not RunMode.MULTIRUN:
            whole.hydra.mode = RunMode.MULTIRUN
        return self._composed[overrides]


def _anchored(config: dict[str, Any]) -> dict[str, Any]:
    """Under `hydra.job.chdir`, paths keep the meaning that they had on the command line."""

    def anchored(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _anchored(value)
        if isinstance(value, list) and is_input_path(str(key)):
            return [anchored(key, each) for each in value]
        is_path = isinstance(value, str) and (key == "output_dir" or is_input_path(str(key)))
        return os.path.abspath(value) if is_path else value

    return {key: anchored(key, value) for key, value in config.items()}


OmegaConf.register_new_resolver("cfpt.absolute", lambda p: os.path.abspath(str(p)), replace=True)
