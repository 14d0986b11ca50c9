"""Extremely randomised trees (Geurts, Ernst and Wehenkel 2006), safe to grow in threads.

scikit-learn's own forest swaps the process's warning filters for each tree. In threads that wipes
them, and it then warns about its own doing. So its trees are grown one by one, with its seeds.
"""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from cfpt.clinic.history import Design


class ExtraTrees:
    def __init__(self, size: int, seed: int, **settings: Any) -> None:
        from sklearn.tree import ExtraTreeRegressor

        seeds = np.random.RandomState(seed).randint(np.iinfo(np.int32).max, size=size)
        self.trees = [ExtraTreeRegressor(random_state=each, **settings) for each in seeds]

    def fit(self, design: Design, outcome: Float[np.ndarray, "rows ..."]) -> Self:
        design = np.asarray(design, np.float32)
        for tree in self.trees:
            tree.fit(design, outcome, check_input=False)
        return self

    def predict(self, design: Design) -> Float[np.ndarray, "rows ..."]:
        design = np.asarray(design, np.float32)
        total = sum(tree.predict(design, check_input=False) for tree in self.trees)
        return np.divide(total, len(self.trees))
