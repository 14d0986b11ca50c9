_target_: cfpt.methods.BehaviorCloning
greedy: true
