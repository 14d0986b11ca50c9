"""Figures published by Killian, Ghassemi and Joshi (CHIL 2022)."""

# Their best (w, eta, lambda) for each target's diabetic share, chosen by true reward.
TUNED_WEIGHTS = {
    0.0: (0.8, 0.7, 0.9),
    0.1: (0.8, 0.8, 0.9),
    0.2: (0.8, 0.7, 0.3),
    0.3: (0.6, 0.7, 0.1),
    0.4: (0.7, 0.8, 0.3),
    0.5: (0.8, 0.7, 0.6),
    0.6: (0.8, 0.6, 0.3),
    0.7: (0.6, 0.8, 0.1),
    0.8: (0.8, 0.7, 0.3),
    0.9: (0.7, 0.7, 0.4),
    1.0: (0.8, 0.7, 0.9),
}
MAIN_TARGET = 0.8

# Their Table 1, for the main target with 2,000 episodes: (true reward, WIS).
TABLE_1 = {
    "scratch": (-0.7398, 0.6388),
    "pooled": (-0.4808, 0.9782),
    "blind": (-0.3915, 0.5874),
    "regpi": (-0.3366, 0.6266),
    "red_cfpt": (-0.2116, 0.7689),
    "cfpt": (-0.1491, 0.7333),
    "full_obs": (-0.0877, 0.9037),
    "bc": (-0.2078, 0.9836),
}
BEHAVIOR_REWARD = 0.1486


def tuned_weights(p_diabetes: float | None) -> dict[str, float]:
    """The paper's weights for the nearest target, or the main target's if there is no share."""
    share = MAIN_TARGET if p_diabetes is None else p_diabetes
    nearest = min(TUNED_WEIGHTS, key=lambda target: round(abs(target - share), 9))
    return dict(zip(("w", "eta", "lambda"), TUNED_WEIGHTS[nearest], strict=True))
