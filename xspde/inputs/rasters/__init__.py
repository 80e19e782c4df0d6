"""Covariates that have their own grids: opening them, and reading them at any locations."""
