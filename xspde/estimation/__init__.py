"""The search for the likeliest parameters, and their uncertainty."""
