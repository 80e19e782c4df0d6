"""The mesh-free engine for large data, in which each value is conditioned on its neighbours."""
