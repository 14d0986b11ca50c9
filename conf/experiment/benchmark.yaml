# @package _global_
# Every tabular method on ten worlds and four kinds of clinician; see docs/framework/benchmark.md.
defaults:
  - override /env: benchmark

seeds: 10
evaluation:   # Only the true reward is used.
  estimators: []
  draws: 0
  rollouts: 0
experiment:
  name: benchmark
  parts:
    benchmark:
      figure: benchmark
      vary:
        env.world: [same, local, drift, unrelated, slippery_lake, moved_holes, rainy_taxi, resistance, diabetes, icu_sepsis]
        env.clinicians: [expert, outdated, mistaken, random]
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt, bc, bc_greedy, pessimistic, spibb, weighted, dara, filtered, bcq, cql, adaptive]
