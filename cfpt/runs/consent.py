"""A run's folder may come from anyone. Nothing that it names is run before the user agrees."""

import json
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib import resources
from typing import Any

from cfpt.errors import InputError
from cfpt.runs.ownership import is_own
from cfpt.runs.results import Results
from cfpt.runs.start_up import import_from_here

Requests = dict[str, str]  # By the name that `--trust` takes: what it is.
_NAMING_CODE = "env.id", "baseline.regressor", "rank_by", "evaluation.estimators"


@cache
def _harmless() -> dict[str, list[Any]]:
    """Hydra's settings that can run code or write files, with the values that need no agreement."""
    import yaml

    def stock(group: str) -> list[Any]:
        folder = resources.files("hydra") / "conf" / "hydra" / group
        own = (file for file in folder.iterdir() if file.name.endswith(".yaml"))
        return [yaml.safe_load(file.read_bytes()) for file in own]

    return {
        "job_logging": stock("job_logging"),
        "hydra_logging": stock("hydra_logging"),
        "callbacks": [],
        "launcher": [{"_target_": "hydra._internal.core_plugins.basic_launcher.BasicLauncher"}],
        "output_subdir": [".hydra"],
    }


class Consent:
    """`trusted` are the names after `--trust`, and `typed` the user's own overrides."""

    def __init__(
        self,
        run: Results,
        trusted: Iterable[str],
        typed: Sequence[str] = (),
        sets_hydra: bool = True,
    ) -> None:
        self._run, self.is_own = run, is_own(run.directory)
        self._agreed = {name for names in trusted for name in names.split(",")}
        self._typed = dict(line.lstrip("+").partition("=")[::2] for line in typed)
        self._own_modules = {
            name
            for key, value in self._typed.items()
            if key.endswith("_target_") or key in _NAMING_CODE
            for name in re.split(r"[,:'\"{}[\] ]", value) + value.split(",")
        }
        self._asked = set[str]()
        # Only where the folder can have had no hand in Hydra's settings are they all the user's.
        self._sets_hydra = sets_hydra

    def to_draw(self) -> None:
        self._require(dict(_figures(self._run.manifest["parts"])))

    def to_search(self, paths: Any) -> None:
        """Hydra imports a package on its search path as soon as it composes."""
        if paths and self._sets_hydra:
            self._require({"hydra.searchpath": json.dumps(paths)}, self._stored())

    def to_apply(self, hydra: Mapping[str, Any], variables: Mapping[str, str]) -> None:
        if not self._sets_hydra:
            return
        own = {key: hydra[key] for key, usual in _harmless().items() if hydra[key] not in usual}
        wanted = {f"hydra.{key}": json.dumps(value) for key, value in own.items() if value}
        changed = {
            name: value
            for name, value in variables.items()
            if value != os.environ.get(name) and f"hydra.job.env_set.{name}" not in self._typed
        }
        if changed:
            wanted["hydra.job.env_set"] = f"the variables {', '.join(changed)}"
        self._require(wanted, self._stored())

    def to_build(self, config: Mapping[str, Any]) -> None:
        experiment = config.get("experiment")
        parts = experiment.get("parts") if isinstance(experiment, dict) else None
        wanted = dict(_classes(config)) | dict(_figures(parts))
        if config.get("output_dir") != "outputs" and "output_dir" not in self._typed:
            wanted["output_dir"] = f"{config.get('output_dir')}, where compiled code is loaded from"
        self._require(wanted, self._stored() if wanted.keys() - self._asked else {})

    def _stored(self) -> Requests:
        """All that the first run used, so that the user is asked once."""
        manifest = self._run.manifest
        used = (each for setup in manifest["setups"].values() for each in _classes(setup))
        return dict(used) | dict(_figures(manifest["parts"]))

    def _require(self, wanted: Requests, likely: Requests | None = None) -> None:
        if not wanted.keys() - self._asked:
            return
        self._asked |= wanted.keys()
        theirs = wanted.keys() - self._own_modules
        if theirs - self._agreed and not self.is_own:
            known = self._agreed | self._own_modules
            self._ask({k: v for k, v in (wanted | (likely or {})).items() if k not in known})
        import_from_here()
        if theirs and (home := self._first_home) and home not in sys.path:
            sys.path.append(home)

    @property
    def _first_home(self) -> str | None:
        home = self._run.manifest.get("command", {}).get("started_in")
        return home if home and home != os.getcwd() and os.path.isdir(home) else None

    def _ask(self, wanted: Requests) -> None:
        lines = [f"{self._run.directory} names code that would run on this machine:"]
        lines += [f"  {name}: {what}" for name, what in wanted.items()]
        if home := self._first_home:
            lines.append(f"A module that is not found here would be imported from {home}.")
        # The folder's text must not be able to rewrite the terminal.
        text = "\n".join(line if line.isprintable() else ascii(line) for line in lines)
        if not sys.stdin or not sys.stdin.isatty():
            names = ",".join([*sorted(self._agreed), *wanted])
            flag = f"--trust {shlex.quote(names if names.isprintable() else ascii(names))}"
            raise InputError(f"{text}\nIf you trust it, add {flag}")
        print(f"{text}\nRun it? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().casefold() not in ("y", "yes"):
            raise InputError("Nothing was run.")
        self._agreed |= wanted.keys()


def _classes(config: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, what in (("env", "an environment"), ("baseline", "a method")):
        group = config[key] if isinstance(config.get(key), dict) else {}
        if not (target := str(group.get("_target_", "cfpt."))).startswith("cfpt."):
            yield target, what
        if key == "env" and ":" in (name := str(group.get("id"))):
            yield name.rpartition(":")[0], f"the module of {name}"
        if (regressor := group.get("regressor", "auto")) not in ("auto", "ridge", "trees"):
            maker = regressor.get("_target_") if isinstance(regressor, dict) else regressor
            yield str(maker), f"called to make the regressor {json.dumps(regressor)}"
    listed = json.dumps([config.get("rank_by"), config.get("evaluation")], ensure_ascii=False)
    yield from ((name, "an estimator") for name in re.findall(r'"(\w+\.[\w.]+)"', listed))


def _figures(parts: Any) -> Iterator[tuple[str, str]]:
    for part in parts.values() if isinstance(parts, dict) else ():
        name = str(part.get("figure", "")) if isinstance(part, dict) else ""
        if "." in name and not name.startswith("cfpt."):
            yield name, "a module that draws figures"
