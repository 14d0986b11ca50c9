"""The paper's method (Killian, Ghassemi and Joshi 2022), in JAX. Read it in this order:

gumbel      Algorithm 1: what would have happened at one step, under another action
rollouts    the same along whole episodes, with the source as a prior
planning    policy iteration, and RegPI
cfpi        Algorithm 2: plan again and again on logged and counterfactual transitions

The other files hold their tables, values and settings. `methods/paper.py` runs them on cohorts.
`adaptive/` is a method of our own. The public names are in `__all__`, and load on first use.
"""

from typing import Any

from cfpt.names import CORE, find

__all__ = list(CORE)


def __getattr__(name: str) -> Any:
    if name not in CORE:
        raise AttributeError(f"module 'cfpt.core' has no attribute {name!r}")
    return find(name)
