"""The building blocks of versioned files, and saved trajectories."""
