"""The report on one judged policy, for a run's page and for a notebook."""
