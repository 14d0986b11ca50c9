"""Models of patients with something hidden, fitted to logs. Methods plan on them, and the
judge scores policies on them.

A constant called a budget limits time or memory. One called our choice has no outside source, and
is checked only through the results in docs/latent.md and docs/readings.md.
"""
