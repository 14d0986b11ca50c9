"""Turn what the shell passes into overrides that Hydra's grammar accepts.

The shell has removed the user's quotes by then, and Hydra refuses a bare `Zürich.csv` or `a (1)`.
"""

import json
import os
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any
from urllib.parse import quote, unquote

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from cfpt.runs.records import is_input_path

OVERRIDE = re.compile(r"([+~]*)([\w./@-]+)=(.*)", re.DOTALL)
_OUTPUT_PATH = re.compile(r"output_dir|hydra\.(run\.dir|sweep\.dir|launcher\.submitit_folder)")
_FREE_TEXT = ("env.", "baseline.", "patients", "tracking.experiment")
# A path that the user has already written in Hydra's terms: quoted, escaped, or a function.
_FOR_HYDRA = re.compile(r"""null|['"].*|(choice|sort|shuffle)\(.*\)|.*\\[ ,=()\[\]{}:].*""")


def for_hydra(words: list[str], is_sweep: bool = False) -> list[str]:
    return [_override(word, is_sweep) for word in _rejoined(words)]


def quoted(text: str) -> str:
    """Hydra wants backslashes doubled only before a quote."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + (m[2] and "\\'"), text) + "'"


def _is_path(key: str) -> bool:
    return is_input_path(key) or bool(_OUTPUT_PATH.fullmatch(key))


def _rejoined(words: list[str]) -> Iterator[str]:
    """Bash expands an unquoted `key={a:1,b:2}` into `key=a:1 key=b:2`."""
    for key, group in groupby(words, lambda word: word.partition("=")[0]):
        same = list(group)
        values = [word.partition("=")[2] for word in same]
        if len(same) > 1 and re.match(r"[^:\[{$'\"]+:", values[0]) and not _is_path(key):
            yield f"{key}={{{','.join(values)}}}"
        else:
            yield from same


def _override(word: str, is_sweep: bool) -> str:
    if not (match := OVERRIDE.fullmatch(word)) or not match[3]:
        return word
    prefix, key, value = match.groups()
    if _is_path(key):
        return f"{prefix}{key}={_paths(key, value, is_sweep)}"
    if not key.startswith(_FREE_TEXT):
        return word
    if value.startswith("{"):
        prefix = prefix or "++"  # Its keys are the user's. The setting's own class checks them.
    if not _parses(value):
        value = (
            ",".join(_text(_nested(item)) for item in _split(value))
            if (is_sweep or value.startswith(("[", "{")))
            else quoted(value)
        )
    return f"{prefix}{key}={value}"


def _parses(value: str) -> bool:
    if re.fullmatch(r"[\w.,+-]*", value, re.ASCII) and ",," not in f",{value},":
        return True
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _paths(key: str, value: str, is_sweep: bool) -> str:
    """A comma separates paths, unless it is part of one that exists."""
    if not os.path.exists(value) and _FOR_HYDRA.fullmatch(value) and _parses(value):
        return value
    are_lists = all(each[0] + each[-1] == "[]" for each in _split(value) or ["?"])
    if are_lists and is_input_path(key) and not os.path.exists(value):
        lists = (_split(each[1:-1]) for each in _split(value))
        return ",".join(f"[{','.join(_paths(key, path, False) for path in own)}]" for own in lists)
    pieces, paths = re.split(r",(?![^{]*})", value), []
    while pieces:
        joined = (n for n in range(len(pieces), 1, -1) if _is_there(",".join(pieces[:n])))
        count = next(joined, 1)
        paths.append(",".join(pieces[:count]))
        del pieces[:count]
    are_files = is_input_path(key) and all(map(os.path.exists, paths))
    if are_files or (is_sweep and not key.startswith("hydra.")):
        return ",".join(path if path == "null" else quoted(path) for path in paths)
    return quoted(value)


def _is_there(path: str) -> bool:
    folder, name = os.path.split(path)
    return os.path.exists(path) or ("," not in name and os.path.isdir(folder))


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""(?<![^\[{,: ])(?:'[^']*'|"[^"]*")|.""", text, re.DOTALL):
        depth += (token in "[{(") - (token in "]})")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]


def _nested(text: str) -> Any:
    """Lists and dictionaries as Hydra reads them, but with any text as an item or key."""
    if text.startswith("[") and text.endswith("]"):
        return [_nested(item) for item in _split(text[1:-1])]
    if text.startswith("{") and text.endswith("}"):
        pairs = (item.partition(":") for item in _split(text[1:-1]))
        return {key.strip(" '\""): _nested(value.strip()) for key, _, value in pairs}
    if not _parses(text):
        return text
    return OverridesParser.create().parse_overrides([f"key={text}"])[0].value()


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    if isinstance(value, dict):  # Hydra's grammar cannot quote a key.
        OmegaConf.register_new_resolver("cfpt.json", _decoded, replace=True)
        return f"${{cfpt.json:{quote(json.dumps(value), safe='').replace('~', '%7E')}}}"
    return quoted(value) if isinstance(value, str) else json.dumps(value)


def _decoded(text: str) -> Any:
    return OmegaConf.create(json.loads(unquote(text)))
