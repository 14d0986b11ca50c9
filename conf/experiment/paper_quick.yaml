# @package _global_
# The same figures from little data and few points: a check that all works, not a result.
defaults: [paper, _self_]

seeds: 2
cfpi:
  rounds: 3
env:
  source:
    episodes: 1000
  target:
    episodes: 200
evaluation:
  rollouts: 200
experiment:
  name: paper_quick
  parts:
    shift:
      vary:
        env.target.p_diabetes: [0.3, 0.8]
    sizes:
      vary:
        env.target.episodes: [200, 250]
    eta_lambda:
      vary:
        eta: [0.1, 0.7]
        lambda: [0.0, 0.3, 1.0]
