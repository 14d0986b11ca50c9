"""Repeat or extend a run from its folder, which is left as it is."""

import json
import os
import re
from collections.abc import Iterator
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from cfpt.errors import InputError
from cfpt.runs.config import hydra_app
from cfpt.runs.config.hydra_errors import plain_errors
from cfpt.runs.config.overrides import Sweep, key_of, override_keys
from cfpt.runs.config.shell_words import OVERRIDE, for_hydra, quoted
from cfpt.runs.config.variables import reference
from cfpt.runs.consent import Consent
from cfpt.runs.coordinator import run
from cfpt.runs.records import file_digest, flatten, is_input_path
from cfpt.runs.results import Origin, Results

# These say where and how the first run was computed, which is no part of repeating it.
_OF_THE_MACHINE = re.compile(r"output_dir|workers|hydra(/launcher|\.(run|sweep|launcher|mode)\b.*)")
_NO_CHANGE = re.compile(r"output_dir|workers|vmap|(tracking|hydra)\b.*")


def rerun(directory: str, words: list[str], trusted: list[str]) -> None:
    if wrong := [word for word in words if not (OVERRIDE.fullmatch(word) or word.startswith("~"))]:
        raise InputError(f"{wrong[0]} is not key=value. Write cfpt rerun DIR [key=value ...].")
    earlier, given = Results(directory), for_hydra(words, is_sweep=True)
    command: dict[str, Any] = earlier.manifest.get("command", {})
    is_repeat = all(_NO_CHANGE.fullmatch(key) or is_input_path(key) for key in override_keys(given))
    first = list(_first_overrides(earlier, command, override_keys(given)))
    sets_hydra = bool(command.get("configs")) or any("hydra" in key_of(k) for k in first)
    consent = Consent(earlier, trusted, given, sets_hydra)
    overrides = [*first, *_variables(command, given), *given]
    if override_keys(given).isdisjoint({"hydra.run.dir", "hydra.sweep.dir"}):
        name = f"{earlier.directory.resolve().name}-{'rerun' if is_repeat else 'extended'}"
        folder = next((w.partition("=")[2] for w in words if key_of(w) == "output_dir"), "outputs")
        # A finished repeat would be resumed, and nothing would be fitted again.
        places = (Path(folder, name + f"-{number}" * (number > 1)) for number in count(1))
        free = next(each for each in places if not (is_repeat and (each / "results.csv").exists()))
        overrides.append(f"hydra.run.dir={quoted(str(free))}")
    # A named folder may be given under either key, and the first run's configs may name another.
    place = next(line for line in overrides[::-1] if re.match(r"hydra\.(run|sweep)\.dir=", line))
    overrides += [f"hydra.{key}.dir={place.partition('=')[2]}" for key in ("run", "sweep")]
    configs = {
        k: str(earlier.directory.resolve() / v) for k, v in command.get("configs", {}).items()
    }
    main = configs.get("main", str(hydra_app.CONFIG_DIR))
    with plain_errors(), hydra_app.configs_from(main, configs.get("command-line")):
        is_sweep = command.get("is_sweep") or bool(Sweep(overrides).first.swept)
        name = command.get("config_name", "config")
        run(overrides, name, is_sweep, Origin(earlier, is_repeat), consent)


def _variables(command: dict[str, Any], given: list[str]) -> Iterator[str]:
    """Those that the first run set, whose values it did not record."""
    typed = {word for line in given if "env_set" in key_of(line) for word in re.split(r"\W", line)}
    for name in sorted({*command.get("variables", ())} - typed):
        if name not in os.environ:
            raise InputError(
                f"The first run set the variable {name}, and its value is not recorded. Set it in "
                f"your shell, or add ++hydra.job.env_set.{name}=VALUE."
            )
        yield f"++hydra.job.env_set.{name}={reference(name)}"


def _first_overrides(
    earlier: Results, command: dict[str, Any], replaced: set[str]
) -> Iterator[str]:
    """The first command's, with its files found again. A new group drops the old one's keys."""
    moved = dict(_moved_files(earlier, command, replaced))
    lines = [line for line in earlier.manifest["overrides"] if key_of(line) not in moved]
    lines += [f"++{key}={value}" for key, value in moved.items()]
    # Runs from before there were draft rounds ran every round in full.
    stored = (setup.get("cfpi", {}) for setup in earlier.manifest["setups"].values())
    if rounds := [own["rounds"] for own in stored if own and "full_rounds" not in own]:
        lines.append(f"++cfpi.full_rounds={max(rounds)}")
    for line in lines:
        key = key_of(line)
        is_replaced = key in replaced or (key.startswith("env.") and "env" in replaced)
        if not (is_replaced or _OF_THE_MACHINE.fullmatch(key)):
            yield line


def _moved_files(
    earlier: Results, command: dict[str, Any], replaced: set[str]
) -> Iterator[tuple[str, str]]:
    """Each key whose file is not where it says, or is no longer the arrays that were used."""

    @cache
    def found(key: str, path: str) -> str:
        places = [Path(path).expanduser(), Path(command.get("started_in", ""), path)]
        present = [each for each in places if each.exists()]
        if (copy := command.get("arrays", {}).get(path)) and (earlier.directory / copy).exists():
            if present and file_digest(present[0]) != Path(copy).stem:
                print(
                    f"The data in {present[0]} has changed, so the folder's own copy is used. To "
                    f"use the new data, add {key}={present[0]}."
                )
                present = []
            present.append(earlier.directory / copy)
        if not present:
            raise InputError(
                f"The first run read {path}, which is not here, and its folder keeps no copy of a "
                f"log or policy. Add {key}=FILE."
            )
        return path if present[0] == places[0] else str(present[0])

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
        if key in replaced or key.partition(".")[0] in replaced & {"env"}:
            continue
        if any(found(key, path) != path for paths in swept for path in paths):
            texts = ([quoted(found(key, path)) for path in paths] for paths in swept)
            yield key, ",".join(f"[{','.join(each)}]" if each[1:] else each[0] for each in texts)
