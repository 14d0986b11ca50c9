# Learns how far to trust the source and the clinicians; see docs/framework/adaptive.md.
_target_: cfpt.methods.Adaptive
use_source: true
