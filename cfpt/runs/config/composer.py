"""Resolve cells into plain dictionaries. Hydra composes once per non-numeric setting."""

import json
import os
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cfpt.errors import InputError
from cfpt.names import current_path
from cfpt.runs.config.hydra_app import configs_from, search_path_of
from cfpt.runs.config.hydra_errors import plain_errors
from cfpt.runs.config.overrides import Cell
from cfpt.runs.config.shell_words import for_hydra
from cfpt.runs.config.variables import Hidden, escaped
from cfpt.runs.consent import Consent
from cfpt.runs.records import is_input_path, merged

_ABSENT_FIELD = re.compile(r"(?:Could not override '|merging override )((?:env|baseline)\.[\w.]+)")
_FORMER_CANDIDATES = ["constant", "rule", "regression", "latent", "bc_greedy", "pessimistic"]


class _Composed(NamedTuple):
    """Plain values are far quicker to read than `whole`."""

    whole: DictConfig
    text: str  # As JSON, without Hydra's own settings.
    hydra: dict[str, Any]


class Composer:
    """With `consent`, the configs come from a run's folder, and it sees each before it is used."""

    def __init__(
        self, config_name: str = "config", is_sweep: bool = False, consent: Consent | None = None
    ) -> None:
        self.config_name, self.is_sweep, self.consent = config_name, is_sweep, consent
        self.hidden = Hidden()
        self._composed: dict[tuple[str, ...], _Composed] = {}
        self._groups = set(GlobalHydra.instance().config_loader().list_groups(""))

    def varied(self, cell: Cell, values: Mapping[str, Any], explicit: Collection[str] = ()) -> Cell:
        """The cell with an experiment's own values added. Dictionaries add up, as in Hydra, and
        within them too the user's `explicit` keys win."""
        groups = {k: v for k, v in values.items() if k in self._groups and not isinstance(v, dict)}
        direct = {
            key: _without(value, key, explicit)
            for key, value in values.items()
            if key not in groups
        }
        composed = cell.composed + tuple(f"{key}={value}" for key, value in groups.items())
        return cell._replace(composed=composed, direct=cell.direct | direct)

    def whole(self, cell: Cell) -> DictConfig:
        """With Hydra's own settings under `hydra`. Cells that differ only in numbers share it."""
        return self._compose(cell.composed).whole

    def resolve(self, cell: Cell) -> dict[str, Any]:
        composed = self._compose(cell.composed)
        config, is_interpolated = json.loads(composed.text), "${" in composed.text
        for key, value in cell.direct.items():
            _set(config, key, escaped(value) if is_interpolated else value)
        if is_interpolated:
            self._become_current(cell)
            written, config = config, OmegaConf.to_container(OmegaConf.create(config), resolve=True)
            self.hidden.find(written, config, composed.whole.hydra.job.env_set)
        if self.consent:
            self.consent.to_build(config)
            _migrate_rounds(config)
            _migrate_select(config)
        return _anchored(config) if composed.hydra["job"]["chdir"] else config

    def directory(self, cell: Cell) -> tuple[str, str] | None:
        """The key that names this cell's directory, and its value, unless cfpt is to choose."""
        whole, _, hydra = self._compose(cell.composed)
        for name in ("sweep", "run") if self.is_sweep else ("run",):
            if (path := hydra[name]["dir"]) != "${output_dir}":
                if "${" in path:
                    self._become_current(cell)
                    path = str(whole.hydra[name].dir)
                return f"hydra.{name}.dir", os.path.abspath(path) if hydra["job"]["chdir"] else path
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

    def _compose(self, overrides: tuple[str, ...]) -> _Composed:
        if overrides not in self._composed:
            if self.consent:
                self.consent.to_search(search_path_of(self.config_name, overrides))
            whole = self._with_new_keys(list(overrides))
            config: Any = OmegaConf.to_container(whole)
            hydra = config.pop("hydra")
            hydra["job"]["chdir"] = whole.hydra.job.chdir
            if self.consent:
                self.consent.to_apply(hydra, whole.hydra.job.env_set)
            choice = whole.hydra.runtime.choices.get("baseline")
            if choice and isinstance(config.get("baseline"), dict):
                config["baseline"].setdefault("name", choice)
            self._composed[overrides] = _Composed(whole, json.dumps(config), hydra)
        composed = self._composed[overrides]
        if self.is_sweep and composed.hydra["mode"] is not RunMode.MULTIRUN:
            composed.whole.hydra.mode = composed.hydra["mode"] = RunMode.MULTIRUN
        return composed


def env_config(overrides: list[str]) -> dict[str, Any]:
    with plain_errors(), configs_from():
        config = Composer().resolve(Cell(tuple(for_hydra(overrides)), {}, {}))
    return {key: value for key, value in config["env"].items() if key != "_target_"}


def _without(value: Any, key: str, explicit: Collection[str]) -> Any:
    if not isinstance(value, dict):
        return value
    own = {name: f"{key}.{name}" for name in value if f"{key}.{name}" not in explicit}
    return {name: _without(value[name], inner, explicit) for name, inner in own.items()}


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    """A number in the key is a place in a list."""
    node: Any = config
    for depth, name in enumerate(names := key.split("."), start=1):
        if isinstance(node, list) and name in map(str, range(-len(node), len(node))):
            place: Any = int(name)
        elif isinstance(node, dict):
            node.setdefault(place := name, None)
        else:
            raise InputError(f"{key} cannot be set: {'.'.join(names[: depth - 1])} is {node}.")
        if depth == len(names):
            node[place] = merged(node[place], value)
        elif node[place] is None:
            node[place] = {}
        node = node[place]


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


def _migrate_rounds(config: dict[str, Any]) -> None:
    """A run stored before there were draft rounds ran every round in full."""
    if isinstance(cfpi := config.get("cfpi"), dict):
        cfpi.setdefault("full_rounds", cfpi.get("rounds"))


def _migrate_select(config: dict[str, Any]) -> None:
    """A stored run may have a key that never had an effect, and the default list of its release.
    Taken for the user's own, that list would be fitted in full, even where it does not suit."""
    method = config.get("baseline")
    target = method.get("_target_") if isinstance(method, dict) else None
    if method and current_path(str(target)) == "cfpt.methods.Select":
        method.pop("resamples", None)
        if method.get("candidates") == _FORMER_CANDIDATES:
            del method["candidates"]
