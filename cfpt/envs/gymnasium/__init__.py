"""Environments of the Gymnasium library."""

from cfpt.envs.gymnasium.env import Gymnasium

__all__ = ["Gymnasium"]
