_target_: cfpt.methods.CFPT
sees_groups: false   # true makes an oracle
