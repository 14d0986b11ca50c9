"""From records on disk to MLflow, and its UI."""
