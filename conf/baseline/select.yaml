# Chooses among the candidates from the logs alone; see docs/clinic/learners.md.
_target_: cfpt.methods.Select
candidates: [constant, rule, regression, latent, adaptive]
