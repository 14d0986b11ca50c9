# Your own logs; docs/logs.md explains each key. null is detected or guessed.
_target_: cfpt.envs.logs.Logs
source: {path: null, sheet: null, encoding: null, decimal: null, dayfirst: null}
target: {path: null, sheet: null, encoding: null, decimal: null, dayfirst: null}
columns:
  episode: null
  state: null   # one id column, or several features as [hr,bp]
  action: null
  reward: null
  # Optional. false ignores a column that would be guessed.
  time: null
  next_state: null
  terminal: null
  propensity: null
padding: auto        # the action that marks padding, or false
ending: auto         # or terminal, rewarded
final_reward: auto   # or add, ignore
horizon: null
worst_reward: null
