"""Vector lanes that work through a batch of episodes, and the counters of their random numbers.

At each tick every lane hears one ring of its race. A lane whose episode ends takes the next slot
that is waiting, so few idle. A random number depends on its slot, time and ring, never on the lane.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from cfpt.core.compiled.batching import once
from cfpt.core.compiled.lookup import at

# A noise counter holds a slot, a time and a purpose; rings count up from _FIRST_RING.
_SLOT_SHIFT, _TIME_SHIFT = 36, 12
_STEP, _ACTION, _EPISODE, _FIRST_RING = range(4)
_TEAM = 32  # Lanes that share a queue of slots: one for each bit of a word.
_SLOTS_PER_TEAM, _MOST_TEAMS = 256, 32

Flags = Bool[Array, " lanes"]
Counters = UInt64[Array, " lanes"]
Places = UInt64[Array, " lanes"]  # Where a rollout is; the lanes only carry it.
Starts = UInt64[Array, " slots"]  # Each slot's first place.


class Lanes(NamedTuple):
    """Each array carried from tick to tick costs a pass, so slot, time and ring share one."""

    counter: Counters
    place: Places
    clock: Float[Array, " lanes"]
    finished: Int[Array, " teams"]  # Episodes so far. Team t of T has slots t, t + T, t + 2T, ...

    @property
    def slot(self) -> Int[Array, " lanes"]:
        return (self.counter >> _SLOT_SHIFT).astype(jnp.int32)

    @property
    def time(self) -> Int[Array, " lanes"]:
        return (self.counter >> _TIME_SHIFT).astype(jnp.int32) & 0xFFFFFF

    @property
    def episode_counter(self) -> Counters:
        return (self.counter >> _SLOT_SHIFT << _SLOT_SHIFT) + _EPISODE

    @property
    def step_counter(self) -> Counters:
        return (self.counter >> _TIME_SHIFT << _TIME_SHIFT) + _STEP

    @property
    def action_counter(self) -> Counters:
        return self.step_counter + (_ACTION - _STEP)

    @property
    def ring_counter(self) -> Counters:
        return self.counter + _FIRST_RING


def first_lanes(starts: Starts) -> Lanes:
    teams = min(-(-len(starts) // _SLOTS_PER_TEAM), _MOST_TEAMS)
    slot = np.arange(teams * _TEAM).reshape(_TEAM, teams).T.ravel()
    place = at(starts, slot)
    counter = jnp.asarray(slot << _SLOT_SHIFT, jnp.uint64)
    return Lanes(counter, place, jnp.zeros(len(slot), jnp.float32), jnp.zeros(teams, "int32"))


def advance(
    lanes: Lanes,
    moved: Flags,
    ended: Flags,
    place: Places,
    clock: Float[Array, " lanes"],
    starts: Starts,
) -> Lanes:
    """On to the next ring, or after a move to `place`, or after an end to a new slot."""
    teams, bit = len(lanes.finished), jnp.uint32(1) << jnp.arange(_TEAM, dtype=jnp.uint32)
    # Counting bits gives each lane its turn in the queue much faster than a cumulative sum does.
    word = jnp.where(ended.reshape(teams, _TEAM), bit, 0).sum(axis=1, dtype=jnp.uint32)
    ahead = jnp.bitwise_count(word[:, None] & (bit - 1))
    turn = _TEAM + lanes.finished[:, None] + ahead
    slot = once((turn * teams + jnp.arange(teams, dtype=jnp.int32)[:, None]).ravel())
    onward = jnp.where(moved, lanes.step_counter + (1 << _TIME_SHIFT), lanes.counter + 1)
    return Lanes(
        counter=jnp.where(ended, slot.astype(jnp.uint64) << _SLOT_SHIFT, onward),
        place=jnp.where(ended, at(starts, slot), jnp.where(moved, place, lanes.place)),
        clock=jnp.where(moved, 0, clock),
        finished=lanes.finished + jnp.bitwise_count(word),
    )


def busy(lanes: Lanes, size: Int[ArrayLike, ""]) -> Bool[Array, ""]:
    return lanes.finished.sum() < size
