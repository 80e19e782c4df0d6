"""Labelled maps of a fit: its predictions and its parameters, and what its figures show."""
