"""How many seeds one call computes. It does not import JAX, so planning a run stays quick."""

# Seeds in a batch. They are padded alike and so share compiled code; more would cost memory.
WIDTH = 4


def seeds_per_batch(vmap: int | None) -> int:
    return max(WIDTH, vmap or 1)
