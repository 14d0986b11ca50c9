# @package _global_
# null takes the paper's value for the nearest target share, or for 0.8 if the env has no share.
w: null
eta: null
lambda: null
