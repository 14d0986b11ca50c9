_target_: cfpt.methods.Pessimistic
penalty: 0.1
use_source: true
