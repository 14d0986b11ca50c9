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
    small_targets:
      figure: small_targets
      each_site: true
      vary:
        env.keep: [25, 50, 100, 200]
      variants:
        Target alone: {baseline: rule, baseline.use_source: false, evaluation.judge: false}
        Pooled: {baseline: pooled, evaluation.judge: false}
        CFPT: {baseline: cfpt, evaluation.judge: false}
        select: {baseline: select, evaluation.judge: false}
