_target_: cfpt.envs.sepsis.Sepsis
version: published   # or sim-v2
features: true       # false shows learners only a state id
source:
  p_diabetes: 0.1
  episodes: 10000
target:
  p_diabetes: 0.8
  episodes: 2000
behavior:
  epsilon: 0.15
  stop_at_terminal: false
