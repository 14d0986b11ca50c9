"""Cut the missing fits into chunks: the batches that a worker fits in one call."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cfpt.data.files import write_atomically
from cfpt.runs.records import failure_path, is_done

if TYPE_CHECKING:
    from cfpt.runs.config.plan import Plan, Unit

_CHUNK_FITS = 16  # Bounds a worker's memory, and what an interruption loses.


class Order(NamedTuple):
    """One fit of a chunk."""

    key: str
    weights: dict[str, float]
    seed: int
    extras: list[str]


class Chunk(NamedTuple):
    """Fits of one setup. It holds only JSON values, so that it can travel to another machine."""

    config: dict[str, Any]
    setup_key: str
    orders: list[Order]
    vmap: int | None = None

    def only(self, orders: Iterable[Order]) -> "Chunk":
        return self._replace(orders=list(orders))

    def unfinished(self, directory: Path) -> "Chunk":
        return self.only(
            order
            for order in self.orders
            if not is_done(directory, order.key, order.extras)
            and not failure_path(directory, order.key).exists()
        )


def chunks_of(plan: "Plan", units: "list[Unit]", vmap: int | None) -> list[Chunk]:
    """Neighbouring chunks share cohorts; a chunk's fits share a setup and a few seeds."""
    from cfpt.core.options import seeds_per_batch

    seeds = seeds_per_batch(vmap)
    envs: dict[object, int] = {}
    setups: dict[str, int] = {}

    def family(unit: "Unit") -> tuple[int, int, int]:
        env = envs.setdefault(unit.setup.env, len(envs))
        return env, unit.seed // seeds, setups.setdefault(unit.setup.key, len(setups))

    def order(unit: "Unit") -> tuple:
        # Points that differ only in w often share a policy, which is then scored once.
        return family(unit), unit.seed, unit.weights.lam, unit.weights.eta, unit.weights.w

    chunks, size = [], seeds * max(_CHUNK_FITS // seeds, 1)  # Whole batches.
    for _, group in groupby(sorted(units, key=order), key=family):
        members = list(group)
        orders = [
            Order(u.key, u.weights.model_dump(by_alias=True), u.seed, sorted(plan.extras[u.key]))
            for u in members
        ]
        setup = members[0].setup
        chunks += [
            Chunk(setup.config, setup.key, orders[first : first + size], vmap)
            for first in range(0, len(orders), size)
        ]
    return chunks


def started_path(directory: Path, key: str = "") -> Path:
    """A file here tells of a chunk that was begun with this fit, and never came to an end."""
    return directory / "started" / key


@contextmanager
def marked_as_started(directory: Path, chunk: Chunk) -> Iterator[None]:
    marker = started_path(directory, chunk.orders[0].key)
    write_atomically(marker, "")
    yield
    marker.unlink(missing_ok=True)
