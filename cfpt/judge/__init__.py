"""What a log can say of a policy: its value, checks of the assumptions, and a verdict.

A threshold that names no source is our choice. benchmarks/constants.py varies those that it lists.
"""
