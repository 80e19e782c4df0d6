"""Where values lie: recognising and reading coordinates, and grids and meshes that cover them."""
