"""Repeat or extend a run from its folder, which is left as it is."""

import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cfpt.errors import InputError
from cfpt.runs.config import hydra_app
from cfpt.runs.config.hydra_errors import plain_errors
from cfpt.runs.config.overrides import override_keys, sweep_cells
from cfpt.runs.config.shell_words import OVERRIDE, for_hydra, is_input_path, quoted
from cfpt.runs.coordinator import run
from cfpt.runs.records import flatten
from cfpt.runs.results import Origin, Results

# These say where and how the first run was computed, which is no part of repeating it.
_OF_THE_MACHINE = re.compile(r"output_dir|workers|hydra(/launcher|\.(run|sweep|launcher|mode)\b.*)")
_NO_CHANGE = re.compile(r"output_dir|workers|vmap|(tracking|hydra)\b.*")


def rerun(directory: str, words: list[str]) -> None:
    if wrong := [word for word in words if not (OVERRIDE.fullmatch(word) or word.startswith("~"))]:
        raise InputError(f"{wrong[0]} is not key=value. Write cfpt rerun DIR [key=value ...].")
    earlier, given = Results(directory), for_hydra(words, is_sweep=True)
    command: dict[str, Any] = earlier.manifest.get("command", {})
    is_repeat = all(_NO_CHANGE.fullmatch(key) for key in override_keys(given))
    overrides = [*_first_overrides(earlier, command, override_keys(given)), *given]
    if override_keys(given).isdisjoint({"hydra.run.dir", "hydra.sweep.dir"}):
        name = f"{earlier.directory.resolve().name}-{'rerun' if is_repeat else 'extended'}"
        overrides.append(f"hydra.run.dir={quoted('${output_dir}/' + name)}")
    # A named folder may be given under either key, and the first run's configs may name another.
    place = next(line for line in overrides[::-1] if re.match(r"hydra\.(run|sweep)\.dir=", line))
    overrides += [f"hydra.{key}.dir={place.partition('=')[2]}" for key in ("run", "sweep")]
    configs = {
        k: str(earlier.directory.resolve() / v) for k, v in command.get("configs", {}).items()
    }
    if started_in := command.get("started_in"):
        sys.path.append(started_in)  # For the user's own modules.
    main = configs.get("main", str(hydra_app.CONFIG_DIR))
    with plain_errors(), hydra_app.configs_from(main, configs.get("command-line")):
        is_sweep = command.get("is_sweep") or bool(next(sweep_cells(overrides)).swept)
        run(overrides, command.get("config_name", "config"), is_sweep, Origin(earlier, is_repeat))


def _first_overrides(
    earlier: Results, command: dict[str, Any], replaced: set[str]
) -> Iterator[str]:
    """The first command's, with its files found again. A new group drops the old one's keys."""
    moved = dict(_moved_files(earlier, command))
    lines = [line for line in earlier.manifest["overrides"] if _key(line) not in moved]
    lines += [f"++{key}={value}" for key, value in moved.items()]
    for line in lines:
        key = _key(line)
        is_replaced = key in replaced or (key.startswith("env.") and "env" in replaced)
        if not (is_replaced or _OF_THE_MACHINE.fullmatch(key)):
            yield line


def _key(line: str) -> str:
    return line.partition("=")[0].lstrip("+~")


def _moved_files(earlier: Results, command: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each key whose file is not where it says. The folder's own copy of arrays comes last."""

    def found(path: str) -> str:
        copy = command.get("arrays", {}).get(path)
        places = [path, os.path.join(command.get("started_in", ""), path)]
        places += [str(earlier.directory / copy)] if copy else []
        return next((each for each in places if Path(each).expanduser().exists()), path)

    values: dict[str, dict[tuple[str, ...], None]] = {}
    for setup in earlier.manifest["setups"].values():
        flat = flatten(setup)
        for key, path in flat.items():
            if (is_input_path(key) or key == "env.forbid") and isinstance(path, str):
                more = json.loads(flat.get(key.removesuffix("path") + "more", "[]"))
                values.setdefault(key, {})[path, *(each["path"] for each in more)] = None
    if origin := earlier.manifest["options"].get("from"):
        values["from"] = {(origin,): None}
    for key, swept in values.items():
        if any(found(path) != path for paths in swept for path in paths):
            texts = ([quoted(found(path)) for path in paths] for paths in swept)
            yield key, ",".join(f"[{','.join(each)}]" if each[1:] else each[0] for each in texts)
