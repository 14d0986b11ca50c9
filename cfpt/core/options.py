"""The core's settings. Nothing here imports JAX, so a command can be checked without it."""

from typing import Literal

from cfpt.settings import Count, Discount, Positive, Settings, Share, Size


class Planning(Settings):
    discount: Discount = 0.99
    max_iterations: Count = 1000


class Regularisation(Settings):
    """Our readings of RegPI where the paper is silent; see docs/framework/methods.md."""

    nu: Literal["shifted", "softmax"] = "shifted"
    floor: Positive = 1e-6
    temperature: Positive = 1.0
    source_policy: Literal["proposal", "epsilon"] = "proposal"
    epsilon: Share = 0.05
    start: Literal["source", "scratch"] = "source"
    patience: Count = 10
    unconverged: Literal["best", "last"] = "best"


class Sampling(Settings):
    """Our readings of Algorithm 1 where the paper is silent; see docs/framework/methods.md."""

    coupling: Literal["gumbel_max", "independent"] = "gumbel_max"
    mixture: Literal["step", "episode"] = "step"
    impossible_in_source: Literal["target", "prior"] = "target"
    past_log: Literal["draw", "stop"] = "draw"


class Augmentation(Settings):
    """Our readings of Algorithm 2 where the paper is silent; see docs/framework/methods.md."""

    rounds: Count = 50
    batch: Size | None = None
    mix: Literal["rows", "counts"] = "rows"
    carry: Literal["none", "mix", "sample", "both"] = "none"
    full_rounds: Count | None = None

    @property
    def drafts(self) -> int:
        """A carried model would keep a draft's noise, and a batch that was asked for must hold."""
        is_plain = self.carry == "none" and self.batch is None
        return max(self.rounds - (self.full_rounds or (5 if is_plain else self.rounds)), 0)


# Seeds in a batch. They are padded alike and so share compiled code; more would cost memory.
WIDTH = 4


def seeds_per_batch(vmap: int | None) -> int:
    return max(WIDTH, vmap or 1)
