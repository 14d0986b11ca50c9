# Small generated worlds with exact values; docs/framework/environments.md describes them. Each seed draws a new one.
_target_: cfpt.envs.worlds.World
kind: control         # or inert, severity, merged, misrecorded
step_rewards: false   # noisy rewards at every step, in place of -1 and +1 at the end
cut: 0.0              # the chance that a log loses the rest of an episode after each step
source:
  episodes: 2000
target:
  episodes: 2000
