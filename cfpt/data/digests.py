"""Recognise a log again, whatever its file, order or labels, without keeping any of it."""

from hashlib import sha256

import numpy as np

from cfpt.data.episodes import Episodes


def log_digest(log: Episodes) -> str:
    """Of the episodes' lengths and returns, and of each action's count and total reward."""
    used = np.bincount(log.action) > 0
    by_action = (np.bincount(log.action, weights)[used] for weights in (None, log.reward))
    parts = [np.sort(np.round(part, 6) + 0.0) for part in (log.lengths, log.returns, *by_action)]
    return sha256(np.concatenate(parts).tobytes()).hexdigest()[:16]
