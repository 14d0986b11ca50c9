"""Group a continuous dose into a few actions, labelled in its own units."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from cfpt.data import Dose


def dose_of(name: str, given: Float[np.ndarray, " steps"], cuts: tuple[float, ...] | None) -> Dose:
    """Without `cuts`: zero, and quartiles of the rest."""
    given = given[~np.isnan(given)]
    starts_at_zero = given.min(initial=0) == 0
    if cuts is None:
        rest = given[given > 0] if starts_at_zero else given
        quartiles = np.quantile(rest, [0.25, 0.5, 0.75], method="lower") if len(rest) else rest
        inner = {_short(cut, rest) for cut in quartiles if cut < rest.max()}
        cuts = tuple(sorted(inner | ({0.0} if (given == 0).any() and starts_at_zero else set())))
        cuts = cuts or (float(given.max(initial=0)),)
    texts = [np.format_float_positional(cut, trim="-") for cut in cuts]
    first = "0" if cuts[0] == 0 and starts_at_zero else f"up to {texts[0]}"
    between = (f"over {low} to {high}" for low, high in pairwise(texts))
    return Dose(name, cuts, (first, *between, f"over {texts[-1]}"))


def _short(cut: float, doses: Float[np.ndarray, " given"]) -> float:
    """The cut to three digits, or as many more as keep the doses on their sides."""
    for digits in range(3, 17):
        short = float(f"{cut:.{digits}g}")
        if abs(np.mean(doses <= short) - np.mean(doses <= cut)) < 0.01:
            return short
    return float(cut)
