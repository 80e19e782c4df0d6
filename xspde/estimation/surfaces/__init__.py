"""Smooth surfaces of the sd, range and nugget, and their smoothing parameters."""
