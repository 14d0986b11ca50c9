"""Latent-class transfer. This method is ours, not the paper's; see docs/framework/latent.md."""
