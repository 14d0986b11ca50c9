# @package _global_
# The paper's main comparison and ablation.
seeds: 10
experiment:
  name: table1
  parts:
    table1:
      figure: table1
      vary:
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt, full_obs, bc, bc_greedy, random]
