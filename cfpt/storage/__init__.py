"""Versioned files that users keep: policies, source summaries and trajectories."""
