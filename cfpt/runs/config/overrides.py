"""Expand swept overrides into cells: one combination of values each."""

from collections.abc import Iterator
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer

from cfpt.errors import InputError
from cfpt.runs.config.shell_words import quoted
from cfpt.settings import tidy

_MOST_POINTS = 1_000_000


class Cell(NamedTuple):
    """Texts for Hydra to compose, then numbers that are set directly, which is far quicker."""

    composed: tuple[str, ...]
    direct: dict[str, Any]
    swept: dict[str, Any]
    number: int = 0  # Hydra's `job.num`.


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def override_keys(overrides: list[str]) -> set[str]:
    return set(map(key_of, overrides))


class Sweep:
    """The product of the swept overrides; a single cell if there are none."""

    def __init__(self, overrides: list[str]) -> None:
        loader = GlobalHydra.instance().config_loader()
        parsed = OverridesParser.create(loader).parse_overrides(overrides)
        # As in Hydra, a key's last override wins. Only dictionaries add up.
        last = {override.get_key_element(): override for override in parsed}
        self._axes = [
            _axis(override)
            for override in parsed
            if last[override.get_key_element()] is override or not override.is_sweep_override()
        ]
        self.size = prod(map(len, self._axes))
        if self.size > _MOST_POINTS:
            raise InputError(
                f"The sweep has {self.size:,} points. Split it: the limit is {_MOST_POINTS:,}."
            )
        self.first = next(iter(self))

    def __iter__(self) -> Iterator[Cell]:
        for number, combination in enumerate(product(*self._axes)):
            yield Cell(
                tuple(text for cell in combination for text in cell.composed),
                {key: value for cell in combination for key, value in cell.direct.items()},
                {key: value for cell in combination for key, value in cell.swept.items()},
                number,
            )


def _axis(override: Override) -> list[Cell]:
    name, key = override.get_key_element(), override.key_or_group
    if not override.is_sweep_override():
        return [Cell((str(override.input_line),), {}, {})]
    if override.is_hydra_override():
        raise InputError(f"{key} cannot be swept: it is one of Hydra's own settings. Give one.")
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line} has no list of values. Use a,b,c or range().")
    values = list(islice(override.sweep_iterator(Transformer.identity), _MOST_POINTS + 1))
    if len(values) > _MOST_POINTS:
        raise InputError(f"{key} has over {_MOST_POINTS:,} values, which is the limit. Give fewer.")
    values = list(map(tidy, values))
    if not values:
        raise InputError(f"{override.input_line} is empty. Give at least one value.")
    if all(type(value) in (int, float) for value in values):
        first = (f"{name}={values[0]}",)  # Lets Hydra check the key.
        return [Cell(first, own, own) for own in ({key: value} for value in values)]
    cells = []
    for value, text in zip(values, map(Transformer.str, values), strict=True):
        label = getattr(value, "text", text)
        cells.append(
            Cell((f"{name}={text if label == text else quoted(label)}",), {}, {key: label})
        )
    return cells
