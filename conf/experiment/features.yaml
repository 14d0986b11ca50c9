# @package _global_
# Observed against counterfactual feature distributions.
seeds: 10
experiment:
  name: features
  parts:
    features:
      figure: features
      keep: [features]
      variants:
        hidden: {}
        visible: {baseline.sees_groups: true}
