"""The mesh-free engine for small data, in which V is formed and factored whole."""
