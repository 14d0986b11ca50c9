"""Latent-class transfer. This method is ours, not the paper's; docs/latent.md describes it."""

from cfpt.latent.method.fitting import Latent

__all__ = ["Latent"]
