"""A system on a mesh: its precision, its projector to points, and draws from it."""
