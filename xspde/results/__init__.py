"""What users get back: a fit with its maps, draws and scores, and a model's GMRF."""
