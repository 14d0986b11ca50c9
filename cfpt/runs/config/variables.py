"""Keep the values of environment variables out of what a run records. They may be secrets."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from cfpt.runs.records import is_input_path

IN_USE = "CFPT_VARIABLES"  # A variable itself, so that it reaches every worker.
_SHORTEST = 4  # A shorter value is no secret, and would be found all over a traceback.
# A run could not be found or read again without these.
_NEEDED = ("_target_", "name", "output_dir", "experiment", "figure", "forbid")
# On Slurm, variables are also exported in the launcher's `setup`.
_SETS_VARIABLES = re.compile(r"[+~]*hydra\b.*(env_set|\bsetup\b *[=:])", re.DOTALL)


def reference(name: str) -> str:
    return f"${{oc.env:{name}}}"


def without_variables(overrides: Iterable[str]) -> list[str]:
    return [line for line in overrides if not _SETS_VARIABLES.match(line)]


def redacted(text: str) -> str:
    """An error's text, without the values of the variables that `IN_USE` names."""
    values = {os.environ.get(name, ""): name for name in os.environ.get(IN_USE, "").split()}
    for value in sorted(values, key=len, reverse=True):
        text = text.replace(value, reference(values[value])) if len(value) >= _SHORTEST else text
    return text


def without_values(text: bytes, path: str) -> bytes:
    """A config file, in which each variable that it sets is taken from the environment instead."""
    if b"env_set" not in text and "env_set" not in path:
        return text

    def scrubbed(node: Any, key: str) -> Any:
        if isinstance(node, dict):
            return {name: scrubbed(value, f"{key}.{name}") for name, value in node.items()}
        return reference(key.rpartition(".")[2]) if "env_set." in key else node

    package = re.search(rb"^# *@package +(\S+)", text, re.MULTILINE)
    home = package[1].decode() if package else os.path.dirname(path)
    try:
        content = scrubbed(yaml.safe_load(text), home)
    except yaml.YAMLError:  # Hydra has not read it either, so no rerun needs it.
        return b""
    return (package[0] + b"\n" if package else b"") + yaml.dump(content, sort_keys=False).encode()


class Hidden:
    """Text in the settings that came from a variable, with the interpolation that it came by."""

    def __init__(self) -> None:
        self._written: dict[str, str] = {}
        self.names: set[str] = set()  # Of the variables that any setting reads.

    def find(self, written: Any, resolved: Any, set_by_hydra: Mapping[str, str]) -> None:
        names = re.findall(r"oc\.env:\s*['\"]?(\w+)", repr(written))
        self.names.update(names)
        if values := {*filter(None, (*map(os.environ.get, names), *set_by_hydra.values()))}:
            self._find(written, resolved, values)

    def _find(self, written: Any, resolved: Any, values: set[str]) -> None:
        if isinstance(resolved, dict | list):
            for key in resolved if isinstance(resolved, dict) else range(len(resolved)):
                own = written if isinstance(written, str) else written[key]
                self._find(own, resolved[key], values)
        elif isinstance(resolved, str) and resolved != written and _holds(resolved, values):
            self._written[resolved] = written

    def recorded(self, value: Any, key: str = "", as_yaml: bool = False) -> Any:
        """`as_yaml` is for a file that Hydra may read, where other text must stay as it is."""
        if isinstance(value, dict):
            return {name: self.recorded(item, str(name), as_yaml) for name, item in value.items()}
        if isinstance(value, list):
            return [self.recorded(item, key, as_yaml) for item in value]
        is_needed = key in _NEEDED or is_input_path(key)
        if isinstance(value, str) and value in self._written and not is_needed:
            return self._written[value]
        return escaped(value) if as_yaml else value


def _holds(text: str, values: set[str]) -> bool:
    return any(value in text for value in values)


def escaped(value: Any) -> Any:
    """So that OmegaConf takes a `${` in it as text."""
    if isinstance(value, dict):
        return {name: escaped(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
