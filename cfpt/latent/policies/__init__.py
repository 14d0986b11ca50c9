"""Policies that track a hidden class or state, and the filter that they share with the models."""
