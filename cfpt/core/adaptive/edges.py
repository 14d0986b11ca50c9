"""Two sites' logs as weighted transitions, laid out so that a zero entry has no effect."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.core.compiled.lookup import at
from cfpt.core.tables import sums_by

PerRow = Float[Array, "states actions"]
PerSite = Float[Array, "2 states actions"]
Scalar = Float[Array, ""]


class Steps(NamedTuple):
    """Logged steps, or groups of equal ones. A row is `state * n_actions + action`."""

    row: Int[np.ndarray, " steps"]
    successor: Int[np.ndarray, " steps"]
    times: Float[np.ndarray, " steps"]
    reward: Float[np.ndarray, " steps"]  # A group's mean.
    scatter: Float[np.ndarray, " steps"]  # Its rewards' sum of squares about that mean.

    def merged(self, n_states: int) -> "Steps":
        """One entry for each distinct transition that counts at all."""
        row, successor, count, reward, scatter = (column[self.times > 0] for column in self)
        keys, edge = np.unique_inverse(row.astype(np.int64) * n_states + successor)
        total = np.bincount(edge, count, len(keys))
        mean = np.bincount(edge, count * reward, len(keys)) / total
        scatter = np.bincount(edge, scatter + count * (reward - mean[edge]) ** 2, len(keys))
        return Steps(keys // n_states, keys % n_states, total * 1.0, mean, scatter * 1.0)


class Edges(NamedTuple):
    """The source's transitions, and then the target's."""

    site: Int[ArrayLike, " edges"]
    row: Int[ArrayLike, " edges"]
    successor: Int[ArrayLike, " edges"]
    times: Float[ArrayLike, " edges"]
    reward: Float[ArrayLike, " edges"]
    scatter: Float[ArrayLike, " edges"]
    in_state: Float[ArrayLike, " edges"]  # The source's steps to that successor, by any action.
    # The target's transitions again, beside the source's count of each under every action.
    own_edge: Int[ArrayLike, " own"]
    own_times: Float[ArrayLike, " own"]
    in_source: Float[ArrayLike, "own actions"]
    common: Float[ArrayLike, " states"]  # How common each state is as a successor, anywhere.
    is_live: Bool[ArrayLike, " states"]
    barred: Bool[ArrayLike, "states actions"]

    def by_row(self, per_edge: Float[ArrayLike, " edges"]) -> PerSite:
        size = jnp.size(self.barred)
        sums = sums_by(jnp.asarray(self.site) * size + self.row, jnp.asarray(per_edge), 2 * size)
        return sums.reshape(2, *jnp.shape(self.barred))

    def of_row(self, per_row: PerSite) -> Float[Array, " edges"]:
        return at(per_row.ravel(), jnp.asarray(self.site) * jnp.size(self.barred) + self.row)


def edges_of(
    source: Steps,
    target: Steps,
    is_live: Bool[np.ndarray, " states"],
    barred: Bool[np.ndarray, "states actions"],
) -> Edges:
    """From `merged` steps."""
    (n_states, n_actions), n_source = barred.shape, len(source.row)
    both = Steps(*map(np.concatenate, zip(source, target, strict=True)))
    moves, move = np.unique_inverse(both.row // n_actions * n_states + both.successor)
    places = move[:n_source], source.row % n_actions
    in_source = csr_array((source.times, places), (len(moves), n_actions))
    # The root keeps a few busy rows from standing for all.
    common = np.bincount(both.successor, np.sqrt(both.times), n_states) + 0.1
    # Padding would add all its zeros into one sum, which stalls the CPU. This deals them out.
    row = _roomy(both.row)
    row[len(both.row) :] = np.arange(len(row) - len(both.row)) % barred.size
    return Edges(
        site=_roomy((np.arange(len(both.row)) >= n_source).astype(np.int32)),
        row=row.astype(np.int32),
        successor=_roomy(both.successor.astype(np.int32)),
        times=_roomy(both.times),
        reward=_roomy(both.reward),
        scatter=_roomy(both.scatter),
        in_state=_roomy(in_source.sum(axis=1)[move]),
        own_edge=_roomy(np.arange(n_source, len(both.row), dtype=np.int32)),
        own_times=_roomy(target.times),
        in_source=_roomy(in_source[move[n_source:]].toarray()),
        common=common / common.sum(),
        is_live=is_live,
        barred=barred,
    )


def _roomy(array: np.ndarray) -> np.ndarray:
    """Compiling takes far longer than a fit, so short lengths are rounded up to few sizes."""
    size = max(1 << (min(len(array), 2**16) - 1).bit_length(), 2048, len(array))
    return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))


def ratio(above: ArrayLike, below: ArrayLike) -> Array:
    """0 where there is nothing below."""
    return jnp.where(jnp.asarray(below) > 0, above / jnp.where(below, below, 1), 0)
