# Sepsis readings in a user's bins, to show what the checks catch; see docs/framework/environments.md.
_target_: cfpt.envs.binned.BinnedSepsis
bins: quartiles   # or clusters
noise: 0.0
source:
  p_diabetes: 0.1
  episodes: 10000
target:
  p_diabetes: 0.8
  episodes: 2000
