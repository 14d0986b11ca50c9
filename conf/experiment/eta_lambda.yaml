# @package _global_
# True reward and CF-PE as eta and lambda vary.
seeds: 10
experiment:
  name: eta_lambda
  parts:
    eta_lambda:
      figure: eta_lambda
      vary:
        eta: [0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
        lambda: [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
