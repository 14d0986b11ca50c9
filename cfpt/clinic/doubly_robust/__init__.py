"""Doubly robust estimates of a policy's value. Learners choose by them; the judge rules on them.

A threshold that names no source is our choice. benchmarks/constants.py varies those that it lists.
"""
