"""Models of patients with something hidden, fitted to logs. Methods plan on them, and the
judge scores policies on them.
"""
