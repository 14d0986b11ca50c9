"""Latent-class transfer. This method is ours, not the paper's; docs/latent.md describes it."""

from cfpt.methods.latent.method import Latent

__all__ = ["Latent"]
