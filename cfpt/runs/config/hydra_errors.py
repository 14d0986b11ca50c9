"""Plain words for Hydra's errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cfpt.errors import InputError
from cfpt.settings import suggest


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from None


def _explain(error: Exception) -> str:
    text = str(error) or str(error.__cause__)
    missing = re.search(r"Could not find '([\w/]+)/([^/']*)'", text)
    if isinstance(error, MissingConfigException) and missing and error.options:
        group, name = missing.groups()
        hint = (
            "Launchers need the slurm or joblib extra."
            if "launcher" in group
            else f"For your own FOLDER/{group}/{name}.yaml, add --config-dir FOLDER."
        )
        return f"{group}={name} does not exist. {suggest(name, list(error.options))} {hint}"
    if unknown := re.search(r"Could not override '([^']+)'", text):
        node = getattr(error.__cause__, "parent_node", None)
        if isinstance(node, DictConfig):
            prefix = node._get_full_key(None)
            name = unknown[1].removeprefix(prefix).lstrip(".").partition(".")[0]
            keys = [str(key) for key in node if key not in ("hydra", "_target_")]
            keys += [] if "." in unknown[1] else ["experiment", "hparams"]
            advice = suggest(name, keys) if keys else f"{prefix} has no settings."
            groups = (
                (key, own) for key, own in node.items_ex(False) if isinstance(own, DictConfig)
            )
            if not prefix and (homes := [key for key, own in groups if name in list(own)]):
                advice = f"Did you mean {homes[0]!s}.{name}?"
            return f"{unknown[1]} is not a setting. {advice}"
    if isinstance(error, MissingConfigException) and "primary config" in text:
        return f"--config-name {error.missing_cfg_file} was not found. Add --config-dir FOLDER."
    if ambiguous := re.search(r"Ambiguous value for argument '(.*)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep them, or write a list as [a,b]."
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be parsed. Write key=value, and quote special characters."
    if text.startswith("Error merging override") and error.__cause__:
        text += f": {str(error.__cause__).splitlines()[0]}"
    lines = [line for line in text.splitlines() if line.strip() and "https://" not in line]
    return " ".join(line.strip() for line in lines[:4])
