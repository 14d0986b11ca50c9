"""One counterfactual step of the Gumbel-max model: the paper's Algorithm 1, as three steps.

The model is Oberst and Sontag's (2019), with top-down sampling (Maddison, Tarlow and Minka, 2014).
The log shows outcome k from row p, and the counterfactual action has row q. Top-down sampling is
a race between exponential clocks:

    e0, e_c ~ Exp(1) with e_k = 0;   next = argmin over c of (e_c + e0 p_c) / q_c

So k finishes at e0 p_k / q_k, and any other c rings at rate q_c once time e0 p_c / q_c has passed.
Together the clocks ring at rate 1, each ring belonging to a c drawn from q. The winner is the
first ring whose clock has started, or k if its time comes first. That is exact, and takes at most
two rings on average however wide the rows are:

    posterior = abduct(...)
    until decided:   time += Exp(1);   c ~ q;   next, decided = move(race(posterior, ...), k, c)

The steps are pure and elementwise, on JAX or NumPy arrays. Callers bring the random numbers and
the rows' entries: `rollouts` for whole episodes in JAX, `sparse_race` for one step in NumPy.
"""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Bool, Float, Int

from cfpt.core.options import Sampling

Reals: TypeAlias = Float[Any, "*races"]
Flags: TypeAlias = Bool[Any, "*races"]
Outcomes: TypeAlias = Int[Any, "*races"]


class NoisePosterior(NamedTuple):
    """All that a logged step reveals about its Gumbel noise."""

    informed: Flags  # Otherwise the noise is the prior's, and the first ring wins.
    from_source: Flags  # Whether p is the source's row.
    p_k: Reals
    e0: Reals


class Ring(NamedTuple):
    k_finished: Flags
    c_started: Flags


def abduct(
    logged: Flags,
    target_p_k: Reals,
    source_p_k: Reals,
    source_drawn: Flags,
    e0: Reals,
    options: Sampling,
) -> NoisePosterior:
    """Abduction: p is the target's row with probability w, and otherwise the source's.

    `source_drawn` is that draw, and e0 ~ Exp(1) is exp(-G) for the largest Gumbel G. A source that
    gives k probability 0 has no posterior; the target's or the prior stands in, as `options` say.
    """
    where = e0.__array_namespace__().where
    from_source = source_drawn & (source_p_k > 0)
    if options.impossible_in_source == "prior":
        logged = logged & (from_source | ~source_drawn)
    p_k = where(from_source, source_p_k, target_p_k)
    return NoisePosterior(logged, from_source, p_k, where(logged, e0, 0))


def race(
    posterior: NoisePosterior, time: Reals, q_k: Reals, p_c: Reals, q_c: Reals, same_row: Flags
) -> Ring:
    """The race when c rings at `time`: is that past e0 p_k / q_k, and past e0 p_c / q_c?

    `same_row` says that q is the target's logged row. With q = p, k always wins in the end.
    """
    informed, from_source, p_k, e0 = posterior
    k_finished = has_started(time, e0, p_k, q_k) | (same_row & ~from_source)
    return Ring(informed & k_finished, has_started(time, e0, p_c, q_c))


def move(ring: Ring, k: Outcomes, c: Outcomes) -> tuple[Outcomes, Flags]:
    """The move: to k if it finished before the ring, else to c. Undecided, if c had not started."""
    where = c.__array_namespace__().where
    return where(ring.k_finished, k, c), ring.k_finished | ring.c_started


def has_started(time: Reals, e0: Reals, p: Reals, q: Reals) -> Flags:
    """Whether `time` is past e0 p / q, which for q = 0 it never is."""
    return time * q > e0 * p
