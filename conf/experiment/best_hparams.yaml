# @package _global_
# The best weights per target, from the sweep whose directory is from=DIR.
seeds: 1
experiment:
  name: best_hparams
  parts:
    best_hparams:
      figure: best_hparams
      fits: false
