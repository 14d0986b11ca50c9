"""Expand overrides into resolved configs. Hydra composes once per non-numeric setting."""

import json
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Transformer
from omegaconf import OmegaConf

from cfpt.errors import InputError
from cfpt.runs.results import flatten

_MOST_POINTS = 1_000_000


class Cell(NamedTuple):
    """One combination of overrides: texts for Hydra, then values set directly."""

    composed: tuple[str, ...]
    direct: dict[str, Any]
    swept: dict[str, Any]


def tidy(value: Any) -> Any:
    """`range` yields 0.7000000000000001, which must name the same point as 0.7."""
    return float(f"{value:.12g}") + 0.0 if isinstance(value, float) else value


def override_keys(overrides: list[str]) -> set[str]:
    return {override.partition("=")[0].lstrip("+~") for override in overrides}


def sweep_cells(overrides: list[str]) -> Iterator[Cell]:
    """The product of the swept overrides; a single cell if there are none."""
    loader = GlobalHydra.instance().config_loader()
    axes: list[list[Cell]] = []
    size = 1
    for override in OverridesParser.create(loader).parse_overrides(overrides):
        name, key = override.get_key_element(), override.key_or_group
        if not override.is_sweep_override():
            axes.append([Cell((str(override.input_line),), {}, {})])
            continue
        if not override.is_discrete_sweep():
            raise InputError(f"{override.input_line} has no list of values. Use a,b,c or range().")
        texts = list(override.sweep_string_iterator())
        values = list(map(tidy, override.sweep_iterator(Transformer.identity)))
        if not values:
            raise InputError(f"{override.input_line} is empty. Give at least one value.")
        if all(type(value) in (int, float) for value in values):
            first = (f"{name}={texts[0]}",)  # Lets Hydra check the key.
            axes.append([Cell(first, {key: value}, {key: value}) for value in values])
        else:
            axes.append([Cell((f"{name}={text}",), {}, {key: text}) for text in texts])
        size *= len(values)
    if size > _MOST_POINTS:
        raise InputError(f"The sweep has {size:,} points. Split it: the limit is {_MOST_POINTS:,}.")
    for combination in product(*axes):
        yield Cell(
            tuple(text for cell in combination for text in cell.composed),
            {key: value for cell in combination for key, value in cell.direct.items()},
            {key: value for cell in combination for key, value in cell.swept.items()},
        )


class Composer:
    """Resolves cells into plain dictionaries."""

    def __init__(self) -> None:
        self._composed: dict[tuple[str, ...], str] = {}
        self._groups = set(GlobalHydra.instance().config_loader().list_groups(""))

    def varied(self, cell: Cell, values: Mapping[str, Any]) -> Cell:
        """The cell with an experiment's own values added."""
        groups = tuple(f"{key}={value}" for key, value in values.items() if key in self._groups)
        direct = {key: value for key, value in values.items() if key not in self._groups}
        return Cell(cell.composed + groups, cell.direct | direct, cell.swept)

    def absent_from_env(self, cell: Cell, values: Mapping[str, Any]) -> str | None:
        """An `env.` key among an experiment's values that the chosen environment lacks."""
        keys = [key for key in values if key.startswith("env.")]
        groups = {key: value for key, value in values.items() if key in self._groups}
        known = flatten(self.resolve(self.varied(cell, groups))) if keys else {}
        return next((key for key in keys if key not in known), None)

    def resolve(self, cell: Cell) -> dict[str, Any]:
        if cell.composed not in self._composed:
            self._composed[cell.composed] = _compose(cell.composed)
        text = self._composed[cell.composed]
        config = json.loads(text)
        for key, value in cell.direct.items():
            *parents, last = key.split(".")
            node = config
            for parent in parents:
                node = node.setdefault(parent, {})
            node[last] = value
        if "${" in text:
            return OmegaConf.to_container(OmegaConf.create(config), resolve=True)  # type: ignore[return-value]
        return config


def _compose(overrides: tuple[str, ...]) -> str:
    composed = compose("config", list(overrides), return_hydra_config=True)
    choice = composed.hydra.runtime.choices.get("baseline")
    config: Any = OmegaConf.to_container(composed)
    del config["hydra"]
    if choice and isinstance(config.get("baseline"), dict):
        config["baseline"].setdefault("name", choice)
    return json.dumps(config)
