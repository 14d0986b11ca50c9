"""Results that many fits and scores share, kept on the object that they come from."""

from collections.abc import Callable, Hashable
from threading import RLock
from typing import Any, TypeVar

T = TypeVar("T")


class Deriving:
    """For an object that never changes."""

    def derive(self, build: Callable[..., T], *settings: Hashable) -> T:
        """`build(self, *settings)`, computed once even if two threads ask."""
        entry = vars(self).setdefault("_derived", {}).setdefault((build, settings), [RLock()])
        with entry[0]:
            if len(entry) == 1:
                entry.append(build(self, *settings))
        return entry[1]

    def __getstate__(self) -> dict[str, Any]:
        """A lock cannot be pickled, so a copy derives everything again."""
        return {name: value for name, value in vars(self).items() if name != "_derived"}
