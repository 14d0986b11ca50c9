# @package _global_
# Our methods beside the paper's, and the latent method's ablation.
seeds: 20
experiment:
  name: beyond
  parts:
    beyond:
      figure: beyond
      vary:
        baseline: [scratch, cfpt, bc_greedy, spibb, pessimistic, latent]
      variants:
        the paper's setting: {}
        500 target episodes: {env.target.episodes: 500}
        random behaviour: {env.behavior.epsilon: 0.875}
    ablation:
      figure: ablation
      variants:
        whole method: {baseline: latent}
        no classes: {baseline: latent, baseline.max_classes: 1}
        no factoring: {baseline: latent, baseline.factored: false}
        no source: {baseline: latent, baseline.use_source: false}
        no belief: {baseline: latent, baseline.belief: false}
        no caution: {baseline: latent, baseline.caution: 0}
