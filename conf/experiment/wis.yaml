# @package _global_
# WIS against true reward.
seeds: 10
experiment:
  name: wis
  parts:
    wis:
      figure: wis
      vary:
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt, full_obs, bc, bc_greedy, random]
