"""The groups of parameters that tie times or replicates together."""
