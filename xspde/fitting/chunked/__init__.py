"""A field that is too large for one process: estimated on a sample, and mapped region by region."""
