_target_: cfpt.methods.PolicyIteration
data: source
