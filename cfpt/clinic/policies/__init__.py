"""Rules and regressions as policies, and the actions that some patients must not get."""
