"""The groups of parameters that describe the field."""
