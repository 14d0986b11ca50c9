# Chooses among the candidates from the logs alone; see docs/trust.md.
_target_: cfpt.methods.Select
candidates:
  - bc
  - bc_greedy
  - scratch
  - pooled
  - blind
  - regpi
  - cfpt
  - cfpt lambda=0.7
  - pessimistic
  - pessimistic penalty=0.3
  - spibb
  - spibb min_count=5
  - latent
  - latent caution=2
resamples: 10   # has no effect; kept for earlier scripts
