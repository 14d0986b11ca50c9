# @package _global_
# Each reading of the paper that its text allows.
seeds: 30
experiment:
  name: readings
  parts:
    readings:
      figure: readings
      vary:
        baseline: [regpi, red_cfpt, cfpt]
      variants:
        default: {}
        softmax nu: {regpi.nu: softmax}
        epsilon source policy: {regpi.source_policy: epsilon}
        softmax and epsilon: {regpi.nu: softmax, regpi.source_policy: epsilon}
        noise component per episode: {sampling.mixture: episode}
        prior if impossible in source: {sampling.impossible_in_source: prior}
        stop where the log stops: {sampling.past_log: stop}
        batch 500: {cfpi.batch: 500}
        batch 100: {cfpi.batch: 100}
        batch 20: {cfpi.batch: 20}
        carry into the mix: {cfpi.carry: mix}
        carry into the sampler: {cfpi.carry: sample}
        carry into both: {cfpi.carry: both}
        carry into both, batch 100: {cfpi.carry: both, cfpi.batch: 100}
        mix counts: {cfpi.mix: counts}
        mix counts and carry: {cfpi.mix: counts, cfpi.carry: both}
        start from Scratch: {regpi.start: scratch}
        last policy of a cycle: {regpi.unconverged: last}
        epsilon, batch 100: {regpi.source_policy: epsilon, cfpi.batch: 100}
        epsilon, carry into both: {regpi.source_policy: epsilon, cfpi.carry: both}
