"""What a learner sees: two hospitals' logs in one vocabulary."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from threading import RLock
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Int

from cfpt.data.claims import Aim, Caution
from cfpt.data.counts import Counts
from cfpt.data.episodes import Episodes
from cfpt.data.sites import SiteSummary
from cfpt.data.spaces import Space
from cfpt.errors import InputError

SOURCE, TARGET = 0, 1  # Their places, on any axis over the two sites.
_MANY_STEPS = 500_000  # A budget of memory.

T = TypeVar("T")


class Deriving:
    """An object that never changes, and so keeps the results that many fits and scores share."""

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


@dataclass(frozen=True, eq=False)
class Cohorts(Deriving):
    """All that a method may learn from.

    Args:
        space: The states and actions that both logs use.
        source: The source's :class:`Episodes`, which are empty if there is none. Where only a
            summary was shared, these are its counts of transitions.
        target: The target's episodes.
        seed: For the folds, and for any sampling that a method does.
        twins: For each source episode, the target episode that is the same stay, or -1.
        randomised: The user's word that the target's actions were assigned at random.
        cautions: What the reader of the logs saw, and the verdict must mention.
        summaries: Those of source sites whose rows are not in ``source``.
        spread: The user's word on how much an effect differs between sites.
    """

    space: Space
    source: Episodes | Counts
    target: Episodes
    seed: int = 0
    twins: Int[np.ndarray, " source_episodes"] | None = None
    randomised: bool = False
    cautions: tuple[Caution, ...] = ()
    summaries: tuple[SiteSummary, ...] = ()
    spread: float | None = None

    @property
    def aim(self) -> Aim:
        return self.target.follow_up.aim if self.target.follow_up else Aim()

    @property
    def source_counts(self) -> Counts:
        """How often the source showed each ``state``, ``action`` and ``next_state``."""
        return self.source.counts if isinstance(self.source, Episodes) else self.source

    @property
    def has_source(self) -> bool:
        """Whether the source has any episodes or counts."""
        return len(self.source.state) > 0

    @property
    def why_dropped(self) -> str:
        """Why sources that were given lend nothing, if any do not."""
        return " ".join(str(each) for each in self.cautions if each.name == "source")

    def source_episodes(self, needed_by: str) -> Episodes:
        if not isinstance(self.source, Episodes):
            raise InputError(
                f"{needed_by} needs the source's episodes, and a summary holds none. "
                "Give the source log instead, or choose another method."
            )
        return self.source

    def derive_if_small(self, build: Callable[..., T], *settings: Hashable) -> T:
        """For tables of the logs. Large ones take little time to build beside their use, and to
        keep them for every fold would fill the memory."""
        is_small = len(self.source.state) + len(self.target.state) < _MANY_STEPS
        return self.derive(build, *settings) if is_small else build(self, *settings)

    def with_target(self, target: Episodes) -> "Cohorts":
        return replace(self, target=target, twins=None)


def tables_for(batch: Sequence[Cohorts], build: Callable[..., T], *settings: Hashable) -> list[T]:
    """`derive_if_small` for each. Cohorts that recur in the batch share one result."""
    built = {cohorts: cohorts.derive_if_small(build, *settings) for cohorts in dict.fromkeys(batch)}
    return [built[cohorts] for cohorts in batch]
