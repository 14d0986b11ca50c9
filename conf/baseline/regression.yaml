# Action values fitted on the readings, the step and the history; see docs/clinic/learners.md.
_target_: cfpt.methods.Regression
regressor: auto   # or ridge, trees, or a scikit-learn regressor's full name
use_source: true
