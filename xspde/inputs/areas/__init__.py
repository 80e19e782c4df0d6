"""From polygons or the cells of a grid to the patches that their values are means over."""
