# @package _global_
# Our methods and the paper's at all 11 targets.
seeds: 20
experiment:
  name: beyond_shift
  parts:
    beyond_shift:
      figure: shift
      vary:
        env.target.p_diabetes: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt, full_obs, bc, bc_greedy, spibb, pessimistic, latent]
