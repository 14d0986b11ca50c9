_target_: cfpt.methods.PolicyIteration
data: target
sees_groups: true   # an oracle
