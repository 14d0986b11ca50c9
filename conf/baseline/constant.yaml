# The best single action; see docs/clinic/learners.md.
_target_: cfpt.methods.Constant
use_source: true
