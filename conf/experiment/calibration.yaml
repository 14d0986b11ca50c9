# @package _global_
# How often the verdict and the intervals are right, where the truth is known.
seeds: 10
evaluation:
  folds: 2
  rollouts: 0
experiment:
  name: calibration
  parts:
    verdicts:
      figure: calibration_verdicts
      vary:
        baseline: [select]
      variants:
        A. actions do nothing: {env: world, env.kind: inert, seeds: 5}
        B. the same with noisy step rewards: {env: world, env.kind: inert, env.step_rewards: true, seeds: 5}
        C. a hidden severity: {env: world, env.kind: severity}
        D. states merged in pairs: {env: world, env.kind: merged}
        E. states logged wrong: {env: world, env.kind: misrecorded}
        control: {env: world}
        sepsis: {env: sepsis, seeds: 3}
        sepsis in quartiles: {env: binned_sepsis, seeds: 1}
        sepsis in clusters: {env: binned_sepsis, env.bins: clusters, seeds: 1}
    intervals:
      figure: calibration_intervals
      vary:
        baseline: [scratch, pooled]
        env.target.episodes: [200, 2000]
      variants:
        terminal rewards: {env: world}
        step rewards, with cuts: {env: world, env.step_rewards: true, env.cut: 0.08}
    ranking:
      figure: calibration_ranking
      vary:
        baseline: [latent, bc_greedy, cfpt]
      variants:
        sepsis: {env: sepsis, seeds: 1}
