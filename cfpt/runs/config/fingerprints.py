"""Digests of what can change a result besides its settings: libraries and code."""

import ast
import inspect
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

from cfpt.runs.records import digest

_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("cfpt", "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow", "scikit-learn")
_READERS = ("python-calamine", "pyreadstat", "pyreadr")  # Of log files. Some are optional.
# The command line, tracking and figures only arrange and show results. These two files of runs/
# compute a part of each record.
_NOT_COMPUTING = ("runs/", "clinic/report/", "cli.py", "__main__.py", "__init__.py")
_COMPUTING = ("runs/compute/saving.py", "runs/compute/counterfactual_summaries.py")
_IMPORTING = re.compile(r"(importlib\.)?import_module|__import__")
_ENTRY_POINT = re.compile(r"'([A-Za-z][\w.]*):[A-Za-z][\w./-]*'")  # As Gymnasium names its code.
# Parsing the whole package would take longer than a fit. Strings are matched only to be kept.
_PROSE = re.compile(
    r'(?:\A|(?<=:\n))\s*"""(?s:.*?)"""'
    r'''|("""(?s:.*?)"""|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')'''
    r"| *#.*"
)


@cache
def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    for name in _READERS:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return {"python": sys.version.split()[0]} | found


@cache
def own_code() -> dict[str, str]:
    """A digest of each computing file of cfpt, without its comments and docstrings."""
    names = sorted(file.relative_to(_PACKAGE).as_posix() for file in _PACKAGE.rglob("*.py"))
    return {
        f"cfpt/{name}": digest(without_prose((_PACKAGE / name).read_text("utf-8")))
        for name in names
        if name in _COMPUTING or not name.startswith(_NOT_COMPUTING)
    }


def without_prose(source: str) -> list[str]:
    return [line for line in _PROSE.sub(lambda m: m[1] or "", source).splitlines() if line.strip()]


@cache
def users_code(kind: type, modules: tuple[str, ...] = ()) -> dict[str, str]:
    """A digest of these modules, those of a user's class, and all that they import, even inside
    functions. An installed library counts by its version."""
    homes = {inspect.getmodule(base).__name__ for base in kind.__mro__}  # type: ignore[union-attr]
    homes = {name for name in (*homes, *modules) if not name.startswith("pydantic")}
    packages, waiting = {name.partition(".")[0] for name in homes}, sorted(homes)
    found: dict[str, str] = {}
    seen = set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in _LIBRARIES or top in sys.stdlib_module_names:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0] or top)  # Importing a module runs its package.
        if not (spec := _spec(name)) or not spec.origin or not Path(spec.origin).is_file():
            continue
        if top not in packages and _is_installed(spec.origin):
            found[top] = " ".join(map(metadata.version, _distributions().get(top, ())))
            continue
        content = Path(spec.origin).read_bytes()
        try:
            tree = ast.parse(content)
        except (SyntaxError, ValueError):  # A compiled extension.
            found[name] = digest(content.hex())
        else:
            found[f"{name}.py"] = digest(ast.dump(tree))
            waiting += _imports(tree, spec.parent or "")
    return found


def _spec(name: str) -> ModuleSpec | None:
    """Finds a module without importing its package."""
    parent, _, _ = name.rpartition(".")
    if not parent:
        return find_spec(name) if name.isidentifier() else None
    folders = (package := _spec(parent)) and package.submodule_search_locations
    # By its last name alone, or a namespace package would look for its imported parent.
    spec = PathFinder.find_spec(name.rpartition(".")[2], list(folders)) if folders else None
    if spec:
        inside = spec.submodule_search_locations
        spec.name, spec.submodule_search_locations = name, inside and list(inside)
    return spec


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Call) and _IMPORTING.fullmatch(ast.unparse(node.func)):
            names = (name.value for name in node.args[:1] if isinstance(name, ast.Constant))
            yield from (resolve_name(str(name), package or "__main__") for name in names)
        elif isinstance(node, ast.Constant) and (found := _ENTRY_POINT.fullmatch(repr(node.value))):
            yield found[1]


def _is_installed(file: str) -> bool:
    path = Path(file)
    return path.is_relative_to(sysconfig.get_path("purelib")) or bool(
        {"site-packages", "dist-packages"} & set(path.parts)
    )


_distributions = cache(metadata.packages_distributions)
