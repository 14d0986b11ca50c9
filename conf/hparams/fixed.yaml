# @package _global_
# The paper's values for its main target, whatever the target is.
w: 0.8
eta: 0.7
lambda: 0.3
