# @package _global_
# Choose the method and its settings from the logs alone.
defaults:
  - override /baseline: select

experiment:
  name: select
  parts:
    select:
      figure: select
      keep: [policy_table, trajectories]
