_target_: cfpt.methods.BehaviorCloning
greedy: false
