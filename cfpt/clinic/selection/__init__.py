"""Choosing among methods, which needs both the methods and the judge."""
