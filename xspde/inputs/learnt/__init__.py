"""The option `covariates`: from their values to features, their weights, and a term of the mean."""
