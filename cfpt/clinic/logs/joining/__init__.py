"""A source and a target together."""
