"""Facts about settings that need no Hydra, so that workers and the tracker need not import it."""

import re
from typing import Any

_INPUT_PATH = re.compile(r"(.*\.)?path|from")


def is_input_path(key: str) -> bool:
    return bool(_INPUT_PATH.fullmatch(key))


def merged(default: Any, given: Any) -> Any:
    if not (isinstance(default, dict) and isinstance(given, dict)):
        return given
    return default | {key: merged(default.get(key), value) for key, value in given.items()}
