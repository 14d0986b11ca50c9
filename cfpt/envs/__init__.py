"""Where cohorts come from: simulators with their truth, and a user's own logs."""
