"""Districts to sum a map over: polygons or labels, and the cells that they cover."""
