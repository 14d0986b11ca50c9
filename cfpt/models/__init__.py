"""Models of patients with something hidden, fitted to logs. Methods plan on them, and the
judge scores policies on them.

A constant called a budget limits time or memory. One called our choice has no outside source.
benchmarks/constants.py varies those that it lists, and docs/results.md has what then changes.
"""
