# @package _global_
# The latent method where its assumptions fail.
seeds: 20
experiment:
  name: stress
  parts:
    stress_tests:
      figure: beyond
      vary:
        baseline: [cfpt, bc_greedy, spibb, pessimistic, latent]
      variants:
        sepsis sim-v2: {env: sepsis, env.version: sim-v2}
        assumptions hold: {env: synthetic}
        coupled features: {env: synthetic, env.coupling: 1}
        three classes: {env: synthetic, env.source.shares: [0.6, 0.3, 0.1], env.target.shares: [0.1, 0.3, 0.6]}
        class absent from source: {env: synthetic, env.source.shares: [0.7, 0.3, 0], env.target.shares: [0.2, 0.3, 0.5]}
        dynamics differ: {env: synthetic, env.drift: 0.7}
