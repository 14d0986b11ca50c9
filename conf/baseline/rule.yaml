# A few if-then rows; see docs/clinic/learners.md.
_target_: cfpt.methods.Rule
max_rows: 12
teacher: null   # a method to imitate; null chooses one if there are several decisions
use_source: true
