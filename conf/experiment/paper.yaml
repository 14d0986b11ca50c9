# @package _global_
# Every table and figure of the paper.
defaults: [shift, table1, sizes, features, eta_lambda, wis, outcomes, patients, best_hparams, _self_]

seeds: 10
experiment:
  name: paper
