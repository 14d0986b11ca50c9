"""Two hospitals' logs as arrays that `jax.jit` and `jax.vmap` take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from cfpt.core.cfpi import Guide, guided_table, rollout_key
from cfpt.core.compiled import noise
from cfpt.core.compiled.batching import double_precision
from cfpt.core.compiled.padding import padded
from cfpt.core.couplings import Rows, rows_of
from cfpt.core.options import Augmentation, Planning, Regularisation, Sampling
from cfpt.core.planning import Plan
from cfpt.core.replay import Replay, prepare
from cfpt.core.solving import over_states
from cfpt.core.tables import table_of
from cfpt.data import Cohorts
from cfpt.errors import InputError
from cfpt.settings import Settings


class _Options(Settings):
    planning: Planning = Planning()
    regpi: Regularisation = Regularisation()
    sampling: Sampling = Sampling()
    cfpi: Augmentation = Augmentation()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What the core's functions work on. :func:`problem_of` makes one.

    Its arrays have a row for each *node*. The nodes are the states that do not end an episode,
    followed by padding, which lets logs of a like size share compiled code.
    """

    replay: Replay
    guide: Guide
    rows: tuple[Rows, Rows]  # The target's and the source's.
    width: int = field(metadata={"static": True})  # No row has more outcomes.
    horizon: int = field(metadata={"static": True})
    options: _Options = field(metadata={"static": True})

    @property
    def state(self) -> Int[ArrayLike, "*seeds nodes"]:
        """Each node's state, so ``by_state[problem.state]`` is by node. Padding has state 0."""
        return self.replay.table.state

    @property
    def visits(self) -> Float[ArrayLike, "*seeds nodes actions"]:
        """How often the target logged each action at each node. Padding has none."""
        return self.replay.table.visits


def problem_of(cohorts: Cohorts, **settings: Any) -> Problem:
    """The logs' tables and the source's policy. Call it outside ``jax.jit``.

    Args:
        cohorts: Logs of discrete states, as a method's ``fit`` is given them.
        settings: ``planning``, ``regpi``, ``sampling`` and ``cfpi``, as
            :class:`~cfpt.methods.CFPT` takes them.
    """
    options = _Options(**settings)
    if not cohorts.has_source:
        raise InputError(cohorts.why_dropped or "The core needs a source hospital. Give one.")
    if cohorts.space.readings:
        raise InputError(
            "The core needs discrete states. Call it in a method's fit, which has them."
        )
    table, guide = cohorts.derive_if_small(guided_table, options.planning, options.regpi)
    target = rows_of(cohorts.target.counts, table)
    source = rows_of(cohorts.source_counts, cohorts.derive_if_small(table_of, "source"))
    width = 1 << int(max(np.max(target.size), np.max(source.size), 16) - 1).bit_length()
    replay, horizon = cohorts.derive_if_small(prepare), cohorts.space.horizon
    (problem,) = padded([Problem(replay, guide, (target, source), width, horizon, options)])
    if (size := len(cohorts.space.terminal)) == np.size(problem.state):
        # With as many nodes as states, an array by state would pass for one by node.
        (problem,) = padded([jax.tree.map(lambda each: _longer(each, size), problem)])
    return problem


def _longer(array: np.ndarray, size: int) -> np.ndarray:
    return (
        np.concatenate([array, np.zeros_like(array[:1])]) if array.shape[:1] == (size,) else array
    )


def stack(problems: Sequence[Problem]) -> Problem:
    """Several seeds' problems as one with a leading axis, for ``jax.vmap``."""
    if len({(each.horizon, each.options, np.shape(each.visits)) for each in problems}) != 1:
        raise InputError("stack needs problems, all of the same size, horizon and settings.")
    alike = [replace(each, width=max(one.width for one in problems)) for each in problems]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded(alike))


@double_precision
def key_of(cohorts: Cohorts) -> PRNGKeyArray:
    """The JAX key that :class:`~cfpt.methods.CFPT` uses on these logs.

    Any other key will do. With this one, a variant differs from CFPT by its idea and not by luck.
    """
    return noise.to_jax(rollout_key(cohorts))


def actions_of(cohorts: Cohorts, plan: Plan) -> Int[np.ndarray, " states"]:
    """A plan's action in each state, for :meth:`cfpt.TabularPolicy.deterministic`."""
    if np.ndim(plan.actions) != 1:
        raise InputError("This is a batch of plans. Take one: jax.tree.map(lambda x: x[0], plan).")
    if np.min(plan.actions) < 0:
        raise InputError(
            "This plan has no actions. Check that w, eta and lam are from 0 to 1, that the "
            "regulariser gives no NaN, and that the coupling gives only outcomes that q allows."
        )
    return over_states(cohorts.space, np.asarray(plan.actions), 0)
