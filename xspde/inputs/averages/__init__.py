"""Values that are means: over the patches of an area, and over an interval of depth."""
