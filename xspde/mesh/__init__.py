"""Geometry: meshes of intervals, triangles and tetrahedra, and how to make one."""
