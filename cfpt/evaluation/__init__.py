"""The scores of one fit: the true reward on a simulator, and the paper's estimators."""
