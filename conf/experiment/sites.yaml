# @package _global_
# Each site of one table in turn as the target, with the others as its source.
defaults:
  - override /env: logs

evaluation:
  folds: 0
  estimators: []   # the judge's value alone
experiment:
  name: sites
  parts:
    sites:
      figure: sites
      each_site: true
      vary:
        baseline: [constant, regression, pooled, cfpt]
