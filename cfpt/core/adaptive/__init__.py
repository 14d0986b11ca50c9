"""Our own method, in JAX. docs/framework/adaptive.md explains it. Read it in this order:

likeness    how each row of the target's transitions relates to the source's
shrinkage   one quantity's mean in every row, from both sites' logs
habits      what the clinicians' usual actions say about the best one
planning    value iteration on those means, and the choice of actions

`edges` holds the logs as these read them. `methods/adaptive/` runs it all on cohorts.
"""
