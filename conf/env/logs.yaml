# Your own logs; docs/clinic/log-formats.md explains each key. null is detected or guessed.
_target_: cfpt.Logs
source: {path: null, site: null, sheet: null, encoding: null, decimal: null, dayfirst: null}
target: {path: null, site: null, sheet: null, encoding: null, decimal: null, dayfirst: null}
columns:
  episode: null   # false derives episodes from the rows
  state: null     # one id column, or several features and readings as [hr,bp]
  action: null
  reward: null
  # Optional. false ignores a column that would be guessed.
  time: null
  next_state: null
  terminal: null
  censored: null
  propensity: null
  site: null
  cluster: null   # such as the clinic, if its patients were treated alike; never guessed
  count: null     # how many patients each row stands for
  event: null        # in place of a reward: whether the patient had the event
  event_time: null   # and when, or when they were last seen
  code: null         # in a table of events
  value: null
  continuous: null   # state or action columns to read as measurements
  discrete: null     # and those to read as labels
  ignore: null       # columns recorded after the decision, which the checks must not see
where: null          # the rows to keep, as '{PARAMCD:OS}'
goal: null           # low or high; only names such as reward or died do without it
follow_up: null      # until when the event counts, such as 1826 or 28d
survival: share      # the share free of the event by then; or time, the mean time free of it
window: null         # for a table of events, the time between decisions, such as 4h
start: null          # the time or the code at which they start
combine: auto        # an action's events in a window: sum, mean, max, count, last or carry
randomised: false    # true for a trial; refused if the log contradicts it
spread: null         # how much an effect may differ between sites, in the outcome's units
keep: null           # learn from this many target patients, and score the advice on the others
forbid: null         # a table of actions that some patients must not be given
cuts: null           # '{hr:[60,100]}'
relabel: null        # '{drug:{Low:low}}'
rewards: null        # '{dead:-1,home:1,lost:null}'
reward_per: auto     # or step, episode
action_row: same     # or next: a row's readings go with the next row's action
stages: null         # in a wide table, what * stands for in column names, if not numbers
propensity_of: null  # the action whose probability the column holds, if not the logged one
padding: auto        # the action that marks padding, or false
ending: auto         # or terminal, rewarded, early, cut
final_reward: auto   # or add, ignore
horizon: null
worst_reward: null
