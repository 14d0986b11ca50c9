"""Published models of smoothly varying patients, whose clinicians act on the logged readings.

Two stages is polle's `sim_two_stage` (Nordland and Holst). Zhao is the chemotherapy of Zhao,
Kosorok and Zeng (2009). Ahn is that of Ahn and Park (2011), as in DTR-Bench. The clinicians and
the source's shift are our choices.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from cfpt.data import Episodes, Reading, Space, episodes_from_steps
from cfpt.policies.base import Policy, draw_actions

DOSES = np.linspace(0, 1, 5)
Rng = np.random.Generator
Step = tuple[np.ndarray, np.ndarray, np.ndarray]  # The next condition, the reward, and deaths.


@dataclass(frozen=True)
class Patients(ABC):
    is_source: bool = False
    is_reversed: bool = False  # Each action does what the opposite one would.

    names = ("",)
    actions = tuple(f"{dose:g}" for dose in DOSES)
    horizon = 1

    @abstractmethod
    def first(self, n: int, rng: Rng) -> np.ndarray: ...

    @abstractmethod
    def read(self, body: np.ndarray, rng: Rng) -> np.ndarray: ...

    @abstractmethod
    def practice(self, readings: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def step(self, body: np.ndarray, action: np.ndarray, rng: Rng) -> Step: ...

    def space(self, worst_reward: float) -> Space:
        terminal, readings = np.array([False, True, True]), tuple(map(Reading, self.names))
        labels = ("in care", "death", "end")
        return Space(labels, self.actions, terminal, self.horizon, worst_reward, readings=readings)

    def admit(self, n: int, rng: Rng, policy: Policy | None = None, share: float = 1) -> Episodes:
        """The policy is followed at a random `share` of decisions."""
        patient, body, steps, shown = np.arange(n), self.first(n, rng), [], []
        seen = self.read(body, rng)
        memory = policy.begin(seen) if policy else np.empty((n, 0))
        for time in range(self.horizon):
            chances = self.practice(seen)
            if policy:
                chances = share * policy.act(memory, seen) + (1 - share) * chances
            action = draw_actions(chances, rng)
            given = len(self.actions) - 1 - action if self.is_reversed else action
            body, reward, dies = self.step(body, given, rng)
            reached = np.where(dies, 1, 2 * (time == self.horizon - 1))
            steps.append((patient, 0 * patient, action, reward, reached))
            shown.append(seen)
            patient, body, before = patient[~dies], body[~dies], seen[~dies]
            seen = self.read(body, rng)
            if policy:
                memory = policy.observe(memory[~dies], before, action[~dies], seen)
        order = np.argsort(np.concatenate([step[0] for step in steps]), kind="stable")
        return replace(episodes_from_steps(steps), readings=np.vstack(shown)[order])


def near(aim: np.ndarray, width: float) -> np.ndarray:
    return softmax(-((DOSES - aim[:, None]) ** 2) / (2 * width**2), axis=1)


class TwoStages(Patients):
    names, actions, horizon = ("stage", "L", "C", "B"), ("0", "1"), 2

    def first(self, n: int, rng: Rng) -> np.ndarray:
        level, noise, baseline = rng.normal(size=(3, n))
        level += 0.75 * self.is_source
        return np.column_stack([np.ones(n), level, level + noise, baseline])

    def read(self, body: np.ndarray, rng: Rng) -> np.ndarray:
        return body

    def practice(self, readings: np.ndarray) -> np.ndarray:
        return expit(np.outer(readings[:, 2], [-1, 1]))

    def step(self, body: np.ndarray, action: np.ndarray, rng: Rng) -> Step:
        (stage, level, effect, baseline), (later, noise) = body.T, rng.normal(size=(2, len(body)))
        after = np.column_stack([stage + 1, later, 0.5 * level + action + noise, baseline])
        return after, level * (stage == 1) + action * effect + later, stage < 0


class Zhao(Patients):
    names, horizon = ("tumour", "toxicity"), 6

    def first(self, n: int, rng: Rng) -> np.ndarray:
        return np.tile(2 * rng.random((n, 2)) ** (1.6 if self.is_source else 1), 2)

    def read(self, body: np.ndarray, rng: Rng) -> np.ndarray:
        return body[:, :2]

    def practice(self, readings: np.ndarray) -> np.ndarray:
        return near(expit(readings @ [1.5, -0.7] - 0.3), 0.25)

    def step(self, body: np.ndarray, action: np.ndarray, rng: Rng) -> Step:
        (m, w, m0, w0), push = body.T, 1.2 * (DOSES[action] - 0.5)
        w1 = w + 0.1 * np.maximum(m, m0) + push
        m1 = np.maximum(m + 0.15 * np.maximum(w, w0) - push, 0) * (m > 0)
        dies = rng.random(len(m)) > np.exp(-(np.exp(m + w - 6) + np.exp(m1 + w1 - 6)) / 2)
        toxic, grown = (5.0 * (x <= -0.5) - 5.0 * (x >= 0.5) for x in (w1 - w, m1 - m))
        reward = np.where(dies, -60, toxic + np.where(m1 == 0, 15, grown))
        return np.column_stack([m1, w1, m0, w0]), reward, dies


class Ahn(Patients):
    """A body is N, T, I and B, the first N and T, then the patient's own constants."""

    names, horizon = ("tumour", "immune", "drug"), 20
    constants = (1.5, 1, 1, 1, 1, 0.5, 1, 1, 0.2, 0.3, 0.1, 0.33, 0.01, 0.3, 0.2, 1)

    def first(self, n: int, rng: Rng) -> np.ndarray:
        body = np.array([0.9, 0.2, 0.005, 0, *self.constants]) * rng.uniform(0.95, 1.05, (n, 20))
        body[:, [1, 15]] *= [0.85, 1.03] if self.is_source else 1
        return np.hstack([body[:, :4], body[:, :2], body[:, 4:]])

    def read(self, body: np.ndarray, rng: Rng) -> np.ndarray:
        return np.minimum(body[:, 1:4] * rng.uniform(0.9, 1.1, (len(body), 3)), [2, 2, 1])

    def practice(self, readings: np.ndarray) -> np.ndarray:
        return near(expit(10 * (readings[:, 0] - 0.15) - (readings[:, 2] - 0.5)), 0.3)

    def step(self, body: np.ndarray, action: np.ndarray, rng: Rng) -> Step:
        r1, r2, b1, b2, c1, c2, c3, c4, a1, a2, a3, s0, rho, alpha, d1, d2 = body[:, 6:].T
        dose, cells, (n0, t0) = DOSES[action], body[:, :4].T, body[:, 4:6].T

        def rates(cells: np.ndarray) -> np.ndarray:
            (n, t, i, b), kill = cells, 1 - np.exp(-cells[3])
            normal = n * (r2 * (1 - b2 * n) - c4 * t - a3 * kill)
            tumour = t * (r1 * (1 - b1 * t) - c2 * i - c3 * n - a2 * kill)
            immune = s0 + i * (rho * t / (alpha + t) - c1 * t - d1 - a1 * kill)
            return np.array([normal, tumour, immune, dose - d2 * b])

        reward, dies = np.zeros(len(body)), np.zeros(len(body), bool)
        for _ in range(2):
            earned = cells[0] / n0 - cells[1] / t0 - dose
            change = 0.25 * rates(cells + 0.125 * rates(cells))
            cells = np.maximum(cells + change * rng.normal(1, 0.1, cells.shape), 0)
            falls = cells[0] < 0.7 * n0
            reward += ~dies * np.where(falls, -100, earned)
            dies |= falls
        return np.hstack([cells.T, body[:, 4:]]), reward, dies


SMOOTH = {"two-stages": TwoStages, "zhao": Zhao, "ahn": Ahn}
