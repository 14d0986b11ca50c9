# @package _global_
# Single patients under Scratch and CFPT. patients=[3,17] chooses them.
seeds: 1
experiment:
  name: patients
  parts:
    patients:
      figure: patients
      keep: [trajectories]
      vary:
        baseline: [scratch, cfpt]
