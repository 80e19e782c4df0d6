"""From Datasets to arrays, and back."""
