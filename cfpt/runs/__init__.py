"""Configs, sweeps, result files and tracking: the only package that knows Hydra and MLflow."""
