# Scores an existing policy on these logs; see docs/clinic/trust.md.
_target_: cfpt.methods.Saved
path: null   # a policy's .npz file, or a table of state and action
