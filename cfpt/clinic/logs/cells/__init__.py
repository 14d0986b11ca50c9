"""A table as it was saved, and what its cells mean."""
