"""Regressions on a patient's record, each tuned and checked on held-out patients."""
