# @package _global_
# Improvement over Scratch against the size of the target log.
seeds: 10
experiment:
  name: sizes
  parts:
    sizes:
      figure: sizes
      vary:
        env.target.episodes: [500, 2000, 5000, 10000]
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt]
