"""From a resolved config to validated objects, and the key that names their results."""

import hashlib
import inspect
import json
import sys
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from hydra.utils import get_class

import cfpt
from cfpt.core.cfpi import Augmentation
from cfpt.core.planning import Planning, Regularisation
from cfpt.core.rollouts import Sampling
from cfpt.envs.base import Environment
from cfpt.errors import InputError
from cfpt.methods.base import Method
from cfpt.pipeline import Evaluation
from cfpt.settings import Settings, build

S = TypeVar("S", bound=Settings)

# Top-level groups, handed to each method that has a field of the same name.
OPTION_GROUPS: dict[str, type[Settings]] = {
    "planning": Planning,
    "regpi": Regularisation,
    "sampling": Sampling,
    "cfpi": Augmentation,
}
SETUP_KEYS = ("env", "baseline", "evaluation", *OPTION_GROUPS)
_PACKAGE = Path(cfpt.__file__).parent


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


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
        }

    @cached_property
    def key(self) -> str:
        """Changes with the config, the data and the code."""
        own_code = [_outside_source(type(part)) for part in (self.env, self.method)]
        return digest(self.config, _fingerprint(self.env), code_fingerprint(), own_code)


def setup_from(config: dict[str, Any]) -> Setup:
    return _setup(json.dumps({name: config[name] for name in SETUP_KEYS if name in config}))


@cache
def _setup(text: str) -> Setup:
    config = json.loads(text)
    options = {
        group: build(group, kind, config.get(group, {})) for group, kind in OPTION_GROUPS.items()
    }
    env_class = _locate("env", config.get("env"), Environment)  # type: ignore[type-abstract]
    method_class = _locate("baseline", config.get("baseline"), Method)  # type: ignore[type-abstract]
    name = str(config["baseline"].pop("name", method_class.__name__))
    shared = {group: options[group] for group in options if group in method_class.model_fields}
    return Setup(
        name,
        build("env", env_class, config["env"]),
        build("baseline", method_class, shared | config["baseline"]),
        build("evaluation", Evaluation, config["evaluation"]),
    )


def _locate(key: str, config: Any, base: type[S]) -> type[S]:
    if not isinstance(config, dict) or "_target_" not in config:
        raise InputError(f"{key} needs a _target_ that names a subclass of cfpt.{base.__name__}.")
    target = config.pop("_target_")
    try:
        found = get_class(target)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{key}._target_={target} cannot be imported ({error.__cause__ or error}). Put its "
            "module in the current directory or on PYTHONPATH."
        ) from None
    if not issubclass(found, base):
        raise InputError(f"{key}._target_={target} must be a subclass of cfpt.{base.__name__}.")
    return found


def _dump(settings: Settings) -> dict[str, Any]:
    kind = type(settings)
    return {"_target_": f"{kind.__module__}.{kind.__name__}", **settings.model_dump(mode="json")}


@cache
def _fingerprint(env: Environment) -> str:
    return env.fingerprint()


def versions() -> dict[str, str]:
    packages = ("cfpt", "jax", "jaxlib", "numpy", "scipy", "pandas")
    return {"python": sys.version.split()[0]} | {name: version(name) for name in packages}


@cache
def code_fingerprint() -> str:
    """Covers the libraries and all of cfpt but its figures, which do not affect results."""
    files = sorted(_PACKAGE.rglob("*.py"))
    computing = (file for file in files if file.relative_to(_PACKAGE).parts[0] != "experiments")
    return digest(versions(), [file.read_text("utf-8") for file in computing])


def _outside_source(kind: type) -> list[str]:
    """The files of a user's own class and of its bases."""
    own = (base for base in kind.__mro__ if issubclass(base, Settings))
    files = (Path(inspect.getfile(base)) for base in own)
    return [file.read_text("utf-8") for file in files if not file.is_relative_to(_PACKAGE)]
