"""A policy that tracks a hidden state, with the filter that it shares with `models.hidden`."""
