"""The groups of parameters. Each owns its coordinates, start, summary rows and stored form."""
