"""From columns to states, doses and what the checks test."""
