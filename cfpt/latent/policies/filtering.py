"""Bayes' rule for a batch of patients, one step at a time, in NumPy."""

import numpy as np
from jaxtyping import Float, Int

Belief = Float[np.ndarray, "patients classes states"]
# Nothing is ruled out for good, and single precision stays clear of its slow subnormal range.
_FLOOR, _LOG_FLOOR = 1e-15, -30


def advanced(
    belief: Belief,
    matrices: Float[np.ndarray, "matrices classes states states"],
    which: Int[np.ndarray, " patients"],
) -> Belief:
    """Each patient's belief times that patient's own matrix."""
    order, moved = np.argsort(which, kind="stable"), np.empty_like(belief)
    distinct, first = np.unique(which[order], return_index=True)
    for matrix, patients in zip(distinct, np.split(order, first[1:]), strict=False):
        moved[patients] = (belief[patients].swapaxes(0, 1) @ matrices[matrix]).swapaxes(0, 1)
    return moved


def weighed(
    belief: Belief, likelihood: Float[np.ndarray, "patients #classes states"]
) -> tuple[Belief, Float[np.ndarray, " patients"]]:
    """The posterior, and the log probability of the evidence."""
    joint = belief * likelihood
    total = np.maximum(joint.sum(axis=(1, 2), keepdims=True), np.finfo(np.float32).tiny)
    return np.maximum(joint / total, _FLOOR), np.log(total[:, 0, 0])


def weighed_by_log(
    belief: Belief, log_likelihood: Float[np.ndarray, "patients #classes states"]
) -> tuple[Belief, Float[np.ndarray, " patients"]]:
    top = log_likelihood.max(axis=(1, 2), keepdims=True)
    posterior, evidence = weighed(belief, np.exp(np.maximum(log_likelihood - top, _LOG_FLOOR)))
    return posterior, evidence + top[:, 0, 0]
