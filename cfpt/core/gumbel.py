"""One counterfactual step of the Gumbel-max model (the paper's Algorithm 1).

The log shows outcome k from row p, and the counterfactual action has row q. Top-down sampling is
a race between exponential clocks:

    e0, e_c ~ Exp(1) with e_k = 0;   next = argmin over c of (e_c + e0 p_c) / q_c

So k finishes at e0 p_k / q_k, and any other c rings at rate q_c once time e0 p_c / q_c has passed.
Together the clocks ring at rate 1, each ring belonging to a c drawn from q. The winner is the
first ring whose clock has started, or k if its time comes first. That is exact, and takes at most
two rings on average however wide the rows are.
"""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

Races: TypeAlias = Float[Array, " races"] | Float[np.ndarray, " races"]


def has_started(time: Races, e0: Races, p: Races, q: Races) -> Bool[Any, " races"]:
    """Whether `time` is past e0 p / q, which for q = 0 it never is."""
    return time * q > e0 * p
