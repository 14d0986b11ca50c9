# A few if-then rows; see docs/learners.md.
_target_: cfpt.methods.Rule
max_rows: 12
teacher: null   # a method to imitate; null learns from doubly robust scores
use_source: true
