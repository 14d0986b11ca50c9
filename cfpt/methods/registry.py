"""The methods, by the names that `baseline=` takes."""

from cfpt.errors import InputError
from cfpt.methods.base import Method
from cfpt.settings import suggest

# The package fills it, so that a method can name another without importing it.
METHODS: dict[str, Method] = {}


def named(name: str) -> Method:
    """The method that ``baseline=NAME`` gives, with its default settings.

    Args:
        name: A key of ``METHODS``, such as ``"cfpt"``.
    """
    if name not in METHODS:
        raise InputError(f"{name} is not a method. {suggest(name, list(METHODS))}")
    return METHODS[name]


def name_of(method: Method) -> str:
    """Whatever its settings, unless they are what sets two names apart."""
    same = [name for name, known in METHODS.items() if type(known) is type(method)]
    exact = [name for name in same if METHODS[name] == method]
    return [*exact, *same, type(method).__name__.lower()][0]
