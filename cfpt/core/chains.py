"""Solve V = reward + W V for a sparse W whose rows sum to less than 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cfpt.core.compiled.lookup import at
from cfpt.core.tables import sums_by

_KRYLOV_STEPS = 60
_MOST_RESTARTS = 200
_MANY_NODES, _LONG_STRIDE = 4096, 12  # Beyond this size a Krylov step costs several uses of W.

Vector = Float[Array, " nodes"]
Scalar = Float[Array, ""]


class RewardProcess(NamedTuple):
    reward: Vector
    origin: Int[Array, " entries"]
    successor: Int[Array, " entries"]
    weight: Float[Array, " entries"]


def chain_values(
    chain: RewardProcess, guess: Vector, tolerance: Float[ArrayLike, ""]
) -> tuple[Vector, Bool[Array, ""]]:
    """V, and whether its largest residual came within `tolerance`."""

    @jax.jit  # Traced once for all its uses.
    def onward(values: Vector) -> Vector:
        return sums_by(chain.origin, chain.weight * at(values, chain.successor), len(values))

    stride = 2 if len(guess) <= _MANY_NODES else _LONG_STRIDE

    def repeated(step: Callable[[Vector], Vector], times: int, values: Vector) -> Vector:
        return jax.lax.fori_loop(0, times, lambda _, v: step(v), values, unroll=times <= 2)

    def residual_of(values: Vector) -> Vector:
        return chain.reward + onward(values) - values

    def backup(_: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        values, residual = carry
        return values + residual, onward(residual)

    def refine(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        values, residual, restarts = carry
        # (1 - W)(1 + W + ... + W^(k-1)) = 1 - W^k takes fewer steps, and each has a fixed cost.
        part = _bicgstab(lambda v: v - repeated(onward, stride, v), residual, tolerance)
        solved = values + repeated(lambda v: part + onward(v), stride - 1, part)
        remaining = residual_of(solved)
        # BiCGSTAB can break down or stall. Bellman backups always make progress.
        better = _largest(remaining) < _largest(residual)
        kept = jnp.where(better, solved, values), jnp.where(better, remaining, residual)
        backups = jnp.where(_largest(remaining) <= tolerance, 0, _KRYLOV_STEPS)
        values, residual = jax.lax.fori_loop(0, backups, backup, kept)
        return values, residual, restarts + 1

    values, residual, _ = jax.lax.while_loop(
        lambda carry: (_largest(carry[1]) > tolerance) & (carry[2] < _MOST_RESTARTS),
        refine,
        (guess, residual_of(guess), jnp.int32(0)),
    )
    return values, _largest(residual) <= tolerance


def _largest(residual: Vector) -> Scalar:
    """Infinite after a breakdown, since a maximum may pass over NaN."""
    return jnp.where(jnp.isnan(residual), jnp.inf, jnp.abs(residual)).max()


def _bicgstab(
    apply: Callable[[Vector], Vector], b: Vector, tolerance: Float[ArrayLike, ""]
) -> Vector:
    """Solve apply(x) = b from x = 0 (van der Vorst, 1992)."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, p, rho, steps = carry
        v = apply(p)
        alpha = rho / (b @ v)
        s = r - alpha * v
        t = apply(s)
        size = t @ t
        omega = jnp.where(size > 0, (t @ s) / size, 0)  # At size 0, s is 0 and x is exact.
        r = s - omega * t
        following = b @ r
        direction = r + (following / rho) * (alpha / omega) * (p - omega * v)
        return x + alpha * p + omega * s, r, direction, following, steps + 1

    def unsolved(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        _, r, _, rho, steps = carry
        return (jnp.abs(r).max() > tolerance) & (rho != 0) & (steps < _KRYLOV_STEPS)

    start: tuple[Array, ...] = jnp.zeros_like(b), b, b, b @ b, jnp.int32(0)
    return jax.lax.while_loop(unsolved, step, start)[0]
