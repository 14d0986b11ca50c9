_target_: cfpt.methods.RegPI
