seed: 0
seeds: 1
planning:
  discount: 0.99
  max_iterations: 1000
regpi:
  nu: shifted
  floor: 1.0e-06
  temperature: 1.0
  source_policy: proposal
  epsilon: 0.05
  start: source
  patience: 10
  unconverged: best
sampling:
  mixture: step
  impossible_in_source: target
  past_log: draw
cfpi:
  rounds: 50
  batch: null
  mix: rows
  carry: none
evaluation:
  folds: null
  estimators: null
  judge: null
  draws: 5
  resamples: 100
  rollouts: 5000
patients: null
from: null
output_dir: outputs
workers: null
vmap: null
tracking:
  enabled: false
  experiment: null
  patient_data: false
env:
  _target_: cfpt.envs.logs.Logs
  source:
    path: null
    site: null
    sheet: null
    encoding: null
    decimal: null
    dayfirst: null
  target:
    path: log.csv
    site: null
    sheet: null
    encoding: null
    decimal: null
    dayfirst: null
  columns:
    episode: false
    state: x0
    action: null
    reward: null
    time: null
    next_state: null
    terminal: null
    censored: null
    propensity: null
    site: null
    cluster: null
    event: null
    event_time: null
    code: null
    value: null
    continuous: null
    discrete: null
    ignore: null
  follow_up: null
  survival: share
  window: null
  start: null
  combine: auto
  randomised: false
  forbid: null
  cuts: null
  relabel: null
  rewards: null
  reward_per: auto
  action_row: same
  stages: null
  propensity_of: null
  padding: auto
  ending: auto
  final_reward: auto
  horizon: null
  worst_reward: null
baseline:
  _target_: cfpt.methods.Constant
  use_source: true
  name: constant
w: 0.8
eta: 0.7
lambda: 0.3
