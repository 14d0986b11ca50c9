"""What an experiment's part can ask of the chosen environment."""

from functools import cache
from typing import Any

import yaml

from cfpt.runs.config.hydra_app import CONFIG_DIR
from cfpt.runs.config.options import Part
from cfpt.settings import Settings


def has_key(kind: Any, names: list[str]) -> bool:
    """Whether a class of settings takes this dotted key. Any other type checks its own content."""
    if not names or names == ["_target_"] or not _is_settings(kind):
        return True
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    return names[0] in fields and has_key(fields[names[0]].annotation, names[1:])


def _is_settings(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Settings)


def is_built_in(name: str, key: str | None = None) -> bool:
    """Whether one of cfpt's own experiments has this part, and sets this key in it. Such a part
    may be for one simulator, and is skipped if the rest of its experiment suits another."""
    settings = (own for part in _built_in().get(name, ()) for _, own in part.settings(set()))
    return any(key is None or key in own for own in settings)


@cache
def _built_in() -> dict[str, list[Part]]:
    parts: dict[str, list[Part]] = {}
    for file in (CONFIG_DIR / "experiment").glob("*.yaml"):
        experiment = yaml.safe_load(file.read_bytes()).get("experiment", {})
        for name, part in experiment.get("parts", {}).items():
            parts.setdefault(name, []).append(Part(**part))
    return parts
