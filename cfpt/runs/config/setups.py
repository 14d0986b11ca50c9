"""From a resolved config to validated objects, and the key that names their results."""

import json
import pkgutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

from cfpt.core.options import Augmentation, Planning, Regularisation, Sampling
from cfpt.envs.base import Environment
from cfpt.errors import InputError
from cfpt.evaluation.options import Evaluation
from cfpt.methods.base import Method
from cfpt.names import current_path
from cfpt.runs.config.fingerprints import own_code, users_code, versions
from cfpt.runs.config.options import SETUP_KEYS
from cfpt.runs.records import digest, merged
from cfpt.settings import Settings, UnknownSetting, build

S = TypeVar("S", bound=Settings)

# Top-level groups, handed to each method that has a field of the same name.
OPTION_GROUPS: dict[str, type[Settings]] = {
    "planning": Planning,
    "regpi": Regularisation,
    "sampling": Sampling,
    "cfpi": Augmentation,
}


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that decides a result, except the three weights and the seed."""

    name: str
    env: Environment
    method: Method
    evaluation: Evaluation

    @cached_property
    def config(self) -> dict[str, Any]:
        """A config that `setup_from` turns back into this setup, without what does not apply."""
        baseline = _dump(self.method)
        options = {group: baseline.pop(group) for group in OPTION_GROUPS if group in baseline}
        return {
            "env": _dump(self.env),
            "baseline": {"name": self.name, **baseline},
            **options,
            "evaluation": self.evaluation.model_dump(mode="json"),
            **({"rank_by": self.evaluation.rank_by} if self.evaluation.rank_by else {}),
        }

    @cached_property
    def inputs(self) -> dict[str, str]:
        """What results depend on besides the config: a digest or version of each, by name."""
        code = own_code() | users_code(type(self.env), self.env.modules())
        homes = tuple(name.rpartition(".")[0] for name in self.evaluation.own_estimators)
        code |= users_code(type(self.method), homes)
        data = {"the data": _fingerprint(self.env), "the method's file": self.method.fingerprint()}
        return {name: value for name, value in data.items() if value} | versions() | code

    @cached_property
    def key(self) -> str:
        return digest(self.config, self.inputs)

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Wraps a read of one of `inputs`, so that results come from the bytes their key names."""
        reader = self.env if name == "the data" else self.method

        def check() -> None:
            if reader.fingerprint() != self.inputs.get(name, ""):
                raise InputError(
                    f"{name.capitalize()} changed during the run. Run the command again for "
                    "results of the new version."
                )

        check()
        yield
        check()


def setup_from(config: dict[str, Any]) -> Setup:
    return _setup(json.dumps({name: config[name] for name in SETUP_KEYS if name in config}))


def foreign_keys(config: dict[str, Any], keys: Iterable[str]) -> set[str]:
    """Those of these keys under `baseline.` that are no field of this config's method."""
    if not (keys := [key for key in keys if key.startswith("baseline.")]):
        return set()
    kind = _locate("baseline", dict(config["baseline"]), Method)  # type: ignore[type-abstract]
    return {
        key for key in keys if key.split(".")[1] not in ("_target_", "name", *kind.model_fields)
    }


def without_keys(config: dict[str, Any], foreign: set[str]) -> dict[str, Any]:
    if not (names := {key.split(".")[1] for key in foreign}):
        return config
    return config | {"baseline": {k: v for k, v in config["baseline"].items() if k not in names}}


def env_class(config: dict[str, Any]) -> type[Environment]:
    return _locate("env", dict(config["env"]), Environment)  # type: ignore[type-abstract]


def _filled(kind: type[Settings], given: dict[str, Any]) -> dict[str, Any]:
    """Setting one key of a group keeps the others as the group's default has them."""
    filled = dict(given)
    for name, field in kind.model_fields.items():
        own = given.get(name, {})
        is_group = isinstance(field.default, Settings) and isinstance(own, dict)
        if is_group and (default := field.default.model_dump(exclude_unset=True)):
            filled[name] = merged(default, own)
        if name in filled:
            filled[name] = _with_places(field.default, filled[name])
    return filled


def _with_places(default: Any, given: Any) -> Any:
    """Where no YAML has the list, Hydra reads `sizes.0=1` as a dictionary with the key 0."""
    if not isinstance(given, dict):
        return given
    if isinstance(default, list | tuple) and given and {*given} <= {*map(str, range(len(default)))}:
        return [given.get(str(place), item) for place, item in enumerate(default)]
    inner = dict(default) if isinstance(default, Settings | dict) else {}
    return {name: _with_places(inner.get(name), value) for name, value in given.items()}


@cache
def _setup(text: str) -> Setup:
    config = json.loads(text)
    options = {
        group: build(group, kind, config.get(group, {})) for group, kind in OPTION_GROUPS.items()
    }
    kind = _locate("env", config.get("env"), Environment)  # type: ignore[type-abstract]
    method_class = _locate("baseline", config.get("baseline"), Method)  # type: ignore[type-abstract]
    name = str(config["baseline"].pop("name", method_class.__name__))
    shared = {group: options[group] for group in options if group in method_class.model_fields}
    evaluation = build("evaluation", Evaluation, config.get("evaluation", {}))
    if rank_by := config.get("rank_by"):
        evaluation = Evaluation(**evaluation.model_dump(), rank_by=rank_by)
    return Setup(
        name,
        _environment(kind, config["env"]),
        build("baseline", method_class, _filled(method_class, shared | config["baseline"])),
        evaluation,
    )


def _environment(kind: type[Environment], config: dict[str, Any]) -> Environment:
    try:
        return build("env", kind, _filled(kind, config))
    except UnknownSetting as error:
        if error.key in ("env.columns", "env.source.path", "env.target.path"):
            raise InputError(f"{error} To read your own tables, add env=logs.") from None
        raise


def _locate(key: str, config: Any, base: type[S]) -> type[S]:
    if not isinstance(config, dict) or "_target_" not in config:
        raise InputError(f"{key} needs a _target_ that names a subclass of cfpt.{base.__name__}.")
    target = config.pop("_target_")
    try:
        found = pkgutil.resolve_name(current_path(str(target)))
    except Exception as error:  # Importing runs the user's module.
        raise InputError(
            f"{key}._target_={target} cannot be imported ({error}). Put its "
            "module in the current directory or on PYTHONPATH."
        ) from None
    if not isinstance(found, type) or not issubclass(found, base):
        raise InputError(f"{key}._target_={target} must be a subclass of cfpt.{base.__name__}.")
    return found


def _dump(settings: Settings) -> dict[str, Any]:
    kind = type(settings)
    return {
        "_target_": current_path(f"{kind.__module__}.{kind.__name__}"),
        **settings.model_dump(mode="json"),
    }


@cache
def _fingerprint(env: Environment) -> str:
    return env.fingerprint()
