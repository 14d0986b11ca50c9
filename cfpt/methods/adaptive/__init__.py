"""Our own tabular method, which learns how far to trust the source and the clinicians."""
