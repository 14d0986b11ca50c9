# The best single action; see docs/learners.md.
_target_: cfpt.methods.Constant
use_source: true
