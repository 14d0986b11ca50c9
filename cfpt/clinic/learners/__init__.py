"""Methods for a hospital's own columns: a constant, a rule, a regression and a saved policy."""
