"""What one variable means, by one path for values, coordinates, covariates and errors."""
