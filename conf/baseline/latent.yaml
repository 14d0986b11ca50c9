# Ours, not the paper's; see docs/framework/latent.md.
_target_: cfpt.methods.Latent
max_classes: 4
factored: true
use_source: true
restarts: 3
belief: true
caution: 0.5
