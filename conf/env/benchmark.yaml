# One task of the benchmark; docs/framework/benchmark.md lists them.
_target_: cfpt.envs.benchmark.BenchmarkTask
world: local
clinicians: expert   # or outdated, mistaken, random
