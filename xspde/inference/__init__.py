"""Likelihood, estimation, prediction and validation, on plain arrays."""
