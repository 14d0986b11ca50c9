"""Policies, following a patient under one, and their files."""
