"""The mesh-free engine for means over areas or depths, and for several sources of one field."""
