# @package _global_
# Observed against counterfactual outcomes.
seeds: 10
experiment:
  name: outcomes
  parts:
    outcomes_by_method:
      figure: outcomes
      vary:
        baseline: [scratch, pooled, blind, regpi, red_cfpt, cfpt]
    outcomes_by_target:
      figure: subpopulations
      vary:
        env.target.p_diabetes: [0.3, 0.5, 0.8]
    outcomes_by_eta:
      figure: subpopulations
      vary:
        eta: [0.1, 0.4, 0.7, 1.0]
    outcomes_scratch_cfpt:
      figure: subpopulations
      vary:
        baseline: [scratch, cfpt]
