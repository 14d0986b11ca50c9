"""What a command asks for, as far as can be known without importing any method."""

from collections.abc import Iterator
from typing import NamedTuple

from hydra.types import RunMode
from omegaconf import DictConfig

from cfpt.errors import InputError
from cfpt.runs.config import hydra_options
from cfpt.runs.config.composer import Composer
from cfpt.runs.config.options import Options, options_of
from cfpt.runs.config.overrides import Cell, Sweep, override_keys
from cfpt.runs.config.shell_words import for_hydra
from cfpt.runs.consent import Consent


class Request(NamedTuple):
    """`config` and `options` are those of the first cell."""

    overrides: list[str]
    sweep: Sweep
    composer: Composer
    config: DictConfig
    options: Options

    def cells(self) -> Iterator[Cell]:
        checked = set()
        for cell in self.sweep:
            if cell.composed not in checked:
                hydra_options.check(self.composer.whole(cell), self.config, self.composer.is_sweep)
                checked.add(cell.composed)
            yield cell


def request_for(
    overrides: list[str],
    config_name: str = "config",
    sweeps: bool = False,
    consent: Consent | None = None,
) -> Request:
    composer, sweep = Composer(config_name, sweeps, consent), Sweep(overrides)
    first = sweep.first
    composer.is_sweep = composer.whole(first).hydra.mode is RunMode.MULTIRUN
    if composer.is_sweep:
        given = override_keys(overrides)
        params = hydra_options.as_written(composer.whole(first), "sweeper.params") or {}
        own = [f"{key}={value}" for key, value in params.items() if key.lstrip("+") not in given]
        overrides = [*for_hydra(own, is_sweep=True), *overrides]
        sweep = Sweep(overrides) if own else sweep
        first = sweep.first
    elif first.swept:
        raise InputError(
            f"{next(iter(first.swept))} has several values. Add -m to sweep them, or write a list "
            "as [a,b]."
        )
    config = composer.whole(first)
    hydra_options.check(config, config, composer.is_sweep)
    return Request(overrides, sweep, composer, config, options_of(composer.resolve(first)))
