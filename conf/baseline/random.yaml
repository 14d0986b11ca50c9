_target_: cfpt.methods.Random
