"""Safe policy improvement with baseline bootstrapping (Laroche et al., ICML 2019)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfpt.core.planning import greedy
from cfpt.core.values import Model, action_values, evaluate


def spibb(
    model: Model,
    behavior: Float[Array, "nodes actions"],
    trusted: Bool[Array, "nodes actions"],
    max_iterations: int,
) -> tuple[Float[Array, "nodes actions"], Bool[Array, ""]]:
    """Untrusted actions keep the behaviour's probability; the best trusted one gets the rest.

    Returns the policy and whether it converged.
    """
    n_nodes, n_actions = behavior.shape
    kept, free = behavior * ~trusted, (behavior * trusted).sum(axis=1, keepdims=True)

    def policy_of(actions: Array) -> Float[Array, "nodes actions"]:
        return kept + free * jax.nn.one_hot(actions, n_actions, dtype=float)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        actions, values, _, _, count = carry
        values, solved = evaluate(model, policy_of(actions), values)
        q = action_values(model, values) / model.table.reward_scale
        improved = greedy(model.table, jnp.where(trusted, q, -jnp.inf), actions)
        return improved, values, (improved == actions).all(), solved, count + 1

    usual, no = (behavior * trusted).argmax(axis=1), jnp.bool_(False)
    start: tuple[Array, ...] = usual, jnp.zeros(n_nodes), no, no, jnp.int32(0)
    actions, _, stable, solved, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[4] < max_iterations),
        step,
        start,
    )
    return policy_of(actions), stable & solved
