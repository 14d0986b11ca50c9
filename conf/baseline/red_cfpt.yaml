_target_: cfpt.methods.ReducedCFPT
