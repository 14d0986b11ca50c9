"""Which rows are the steps of which episode, and in what order."""
