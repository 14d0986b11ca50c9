"""The Hydra application, and plain words for Hydra's errors."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cfpt.errors import InputError, RunError
from cfpt.runs.config.overrides import Cell, Composer
from cfpt.runs.config.shell_words import for_hydra
from cfpt.settings import suggest

_PACKAGE = Path(__file__).parents[2]
# A wheel carries conf/ inside the package, and a checkout has it beside the package.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_errors: list[Exception] = []


def _task(config: DictConfig) -> None:
    """Hydra would print a line of its own for an error raised here, so ours wait in `_errors`."""
    from cfpt.runs import coordinator
    from cfpt.runs.compute import chunks as execution
    from cfpt.runs.compute import worker

    if "chunks" in config:
        execution.keep_compiled_code(config.output_dir)
        worker.work_on_file(Path(config.chunks))
        return
    own = HydraConfig.instance().cfg
    assert isinstance(own, DictConfig)
    try:
        with _plain_errors():
            coordinator.run(list(own.hydra.overrides.task), own)
    except (InputError, RunError) as error:
        _errors.append(error)


def main(arguments: list[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    # Hydra's parser refuses a flag such as -m between two overrides.
    sys.argv[1:] = sorted(
        for_hydra(arguments, bool({"-m", "--multirun"} & set(arguments))),
        key=lambda word: not re.match(r"~|[^-=][^=]*=", word),
    )
    with _plain_errors():
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_task)()
    if _errors:
        raise _errors.pop()


def env_config(overrides: list[str]) -> dict[str, Any]:
    with _plain_errors(), hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = Composer().resolve(Cell(tuple(for_hydra(overrides)), {}, {}))
    return {key: value for key, value in config["env"].items() if key != "_target_"}


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from None


def _explain(error: Exception) -> str:
    text = str(error)
    missing = re.search(r"Could not find '([\w/]+)/([^/']*)'", text)
    if isinstance(error, MissingConfigException) and missing and error.options:
        group, name = missing.groups()
        extras = " Launchers need the slurm or joblib extra." if "launcher" in group else ""
        return f"{group}={name} does not exist. {suggest(name, list(error.options))}{extras}"
    if unknown := re.search(r"Could not override '([^']+)'", text):
        node = getattr(error.__cause__, "parent_node", None)
        if isinstance(node, DictConfig):
            prefix = node._get_full_key(None)
            name = unknown[1].removeprefix(prefix).lstrip(".").partition(".")[0]
            keys = [str(key) for key in node if key not in ("hydra", "_target_")]
            keys += [] if "." in unknown[1] else ["experiment", "hparams"]
            advice = suggest(name, keys) if keys else f"{prefix} has no settings."
            return f"{unknown[1]} is not a setting. {advice}"
    if ambiguous := re.search(r"Ambiguous value for argument '(.*)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be parsed. Write key=value, and quote special characters."
    lines = [line for line in text.splitlines() if line.strip() and "https://" not in line]
    return " ".join(line.strip() for line in lines[:4])
